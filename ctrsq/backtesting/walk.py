"""Walk forward: fit on the past, train, trade the next horizon, and repeat."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch

from ctrsq import checks, storage
from ctrsq.backtesting.folds import BacktestPlan
from ctrsq.backtesting.results import STRATEGIES, Backtest, collect
from ctrsq.backtesting.trader import Trader
from ctrsq.errors import CtrsqError, warn
from ctrsq.learning import Diverged, Settings
from ctrsq.market.calibration import prepare
from ctrsq.models import Model, Policy
from ctrsq.references.best_constant import best_constant
from ctrsq.risk import RiskMeasure
from ctrsq.runs.job import Job
from ctrsq.runs.process import isolated
from ctrsq.runs.trained import OnProgress, train_and_score

PLAN_FILE = "backtest.pt"
PATHS = 16_384  # on which each fold's policy is checked in its own model
MOST_JOBS = 512

TrainedFold = dict[str, Any]  # a fold's policy, constant mix and notes, as plain data


def backtest(
    prices: Any,
    risk: RiskMeasure,
    *,
    cost: Any = 0.001,
    plan_costs: bool = True,
    warmup: float | None = None,
    window: float | None = None,
    model: Model | str = "auto",
    seed: int = 0,
    trainer: Settings = Settings(),  # noqa: B008 (frozen)
    folder: str | Path | None = None,
    jobs: int | None = 1,
    **market: Any,
) -> Backtest:
    """Trade the policy and four baselines through `prices`, each decision from the past alone.

    Args:
        prices: A DataFrame, or anything else that `read_prices` takes.
        risk: The risk measure of the wealth after each horizon.
        cost: The share of each purchase and sale of an asset that is lost: one number, or a list
            or a mapping with one for each asset.
        plan_costs: Whether the policy plans for that cost. Otherwise it is only charged.
        warmup: The years before the first trade. By default it is `window`, or else 3.
        window: The years that each fit looks back. By default it uses all of the past.
        model: The model, as for `train`.
        seed: The seed of training.
        trainer: The settings of training.
        folder: Where to keep the results and each trained fold. The same call resumes from it.
        jobs: How many folds train side by side, each in a process of its own. None is one for
            each core. The result is the same.
        **market: The options of `Market.from_prices`.

    Returns:
        The DataFrames `weights`, `returns` and `turnover`, with a row for each date, and a
            `summary`.

    Examples:
        >>> import ctrsq, pandas as pd
        >>> moves = np.random.default_rng(0).normal(0.001, 0.02, (209, 2))
        >>> dates = pd.date_range("2020-01-03", periods=209, freq="W-FRI")
        >>> prices = pd.DataFrame(np.exp(moves.cumsum(0)), dates, ["Stocks", "Gold"])
        >>> ctrsq.backtest(prices, ctrsq.MeanVariance(), steps=4).weights.shape  # the fourth year
        (4, 2)
    """
    history, recipe = prepare(prices, **market)
    plan = BacktestPlan(
        history, recipe, risk, model, trainer, seed, cost, warmup, window, plan_costs
    )
    return walk_forward(plan, None if folder is None else Path(folder).expanduser(), jobs=jobs)


def stored_plan(folder: Path) -> BacktestPlan:
    """It holds the prices, so their file may have changed or gone."""
    return BacktestPlan.from_data(storage.read(folder / PLAN_FILE, "backtest")["plan"])


def walk_forward(
    plan: BacktestPlan,
    folder: Path | None,
    progress: OnProgress = lambda done, total: None,
    device: torch.device | str = "cpu",
    jobs: int | None = 1,
) -> Backtest:
    if jobs is None:
        jobs = joblib.cpu_count() if torch.device(device).type == "cpu" else 1
    jobs = checks.count("jobs", jobs, most=MOST_JOBS)
    _ = plan.checked_market, plan.costs_planned  # what fails or warns does so before any training
    if folder is not None:
        _claim(folder, plan)
    trader, notes = Trader(plan), []
    with isolated(1, plan.seed):
        trained = _recall_or_train(plan, folder, progress, device, jobs)
        for index, fold in enumerate(plan.folds):
            market, own = plan.market(fold), trained[index]
            policy = own["policy"] and Policy.from_data(own["policy"])
            trader.trade(fold, market, policy, own["mix"].numpy())
            notes.append(own["notes"] | {"assets": market.assets})
    result = collect(plan, trader.accounts, notes, trader.delistings)
    _warn_of_doubts(result)
    if folder is not None:
        result.write(folder)
    return result


def _claim(folder: Path, plan: BacktestPlan) -> None:
    """Store the plan, or make sure that the folds in the folder belong to it."""
    path, data = folder / PLAN_FILE, plan.to_data()
    if not path.exists():
        (folder / "folds").mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("folds/[0-9][0-9][0-9][0-9].pt"):
            stale.unlink()
        storage.save(path, "backtest", {"plan": data})
        return
    stored = {"plan_costs": False} | storage.read(path, "backtest")["plan"]
    names = {"history": "prices", "recipe": "market options"}
    if changed := [names.get(key, key) for key in data if stored.get(key) != data[key]]:
        raise CtrsqError(
            f"{folder} holds another backtest, which differs in: {', '.join(changed)}. "
            "Choose a new folder."
        )
    (folder / "folds").mkdir(exist_ok=True)


def _recall_or_train(
    plan: BacktestPlan,
    folder: Path | None,
    progress: OnProgress,
    device: torch.device | str,
    jobs: int,
) -> dict[int, TrainedFold]:
    """Every fold, by its index. Each is saved as soon as it ends."""
    count = len(plan.folds)
    paths = {index: folder / "folds" / f"{index:04d}.pt" for index in range(count) if folder}
    done = {i: storage.read(path, "backtest fold") for i, path in paths.items() if path.exists()}
    due = [index for index in range(count) if index not in done]

    def advance(share: float) -> None:
        progress(len(done) + share, count)

    if done:
        advance(0.0)
    if min(jobs, len(due)) > 1:
        advance(1e-6)  # training has begun
        results = _side_by_side(plan, due, device, jobs)
    else:
        results = ((index, _train(plan, index, device, advance)) for index in due)
    for index, trained in results:
        if folder:
            storage.save(paths[index], "backtest fold", trained)
        done[index] = trained
        advance(0.0)
    return done


def _side_by_side(
    plan: BacktestPlan, due: list[int], device: torch.device | str, jobs: int
) -> Iterator[tuple[int, TrainedFold]]:
    pool = joblib.Parallel(
        min(jobs, len(due)),
        "loky",
        "generator_unordered",
        batch_size=1,
        max_nbytes=None,
        initializer=_end_with,
        initargs=(os.getpid(),),
    )
    tasks = map(joblib.delayed(partial(_train_elsewhere, plan, device)), due)
    for index, trained, heard in pool(tasks):
        for warning in heard:
            warnings.warn(warning, stacklevel=1)
        yield index, trained


def _end_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers, so each watches for that itself."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # elsewhere, a process keeps the id of a parent that has gone
        threading.Thread(target=watch, daemon=True).start()


def _train_elsewhere(
    plan: BacktestPlan, device: torch.device | str, index: int
) -> tuple[int, TrainedFold, list[Any]]:
    """A worker's warnings go back to the caller, who knows how to show them."""
    with warnings.catch_warnings(record=True) as heard, isolated(1, plan.seed):
        trained = _train(plan, index, device, lambda share: None)
    return index, trained, [each.message for each in heard]


def _train(
    plan: BacktestPlan, index: int, device: torch.device | str, advance: Callable[[float], None]
) -> TrainedFold:
    """It depends on no other fold. So a policy that plans for costs cannot start from what its
    account will hold. It starts from the best constant mix, and serves any other weights too.
    """
    seed = int(np.random.SeedSequence([plan.seed, index]).generate_state(1)[0])
    market = plan.market(plan.folds[index])
    mix = best_constant(market, plan.risk, seed)
    if plan.costs_planned:
        market = plan.market(plan.folds[index], mix.tolist())
    notes: dict[str, Any] = {"mu": market.mu, "sigma": market.sigma}
    try:
        job = Job(market, plan.risk, plan.model, seed, device, None, plan.trainer, PATHS)
        trained = train_and_score(job, advance, mix)
    except Diverged as error:
        notes |= dict.fromkeys(("model_objective", "model_lead", "model_lead_se"))
        notes["doubt"] = f"the best constant mix was traded in its place. {error}".rstrip(".")
        return {"policy": None, "mix": mix, "notes": notes}
    notes["model_objective"] = trained.learned.objective
    notes["model_lead"], notes["model_lead_se"] = trained.learned.minus(trained.fixed)
    notes["doubt"] = trained.doubt
    return {"policy": trained.policy.to_data(), "mix": mix, "notes": notes}


def _warn_of_doubts(result: Backtest) -> None:
    folds = result.summary["folds"]
    if doubtful := [fold for fold in folds if fold["doubt"]]:
        warn(
            f"{len(doubtful)} of {len(folds)} folds did not converge: from {doubtful[0]['start']}, "
            f"{doubtful[0]['doubt']}. The summary lists each fold."
        )
    for name, figures in result.summary["strategies"].items():
        if not figures["final_wealth"]:
            warn(f"{STRATEGIES[name]} lost everything. Limit the weights with env.min_weight.")
