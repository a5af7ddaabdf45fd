"""Walk forward: fit on the past, train, trade the next horizon, and repeat."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ctrsq import storage
from ctrsq.errors import CtrsqError, warn
from ctrsq.evaluation.baseline import best_constant
from ctrsq.learning import Diverged, Settings
from ctrsq.market.calibration import prepare
from ctrsq.market.env import Market
from ctrsq.market.folds import Plan
from ctrsq.market.results import STRATEGIES, Backtest, collect
from ctrsq.market.trader import Trader
from ctrsq.models import Model, Policy
from ctrsq.risk import RiskMeasure
from ctrsq.runs.contest import Progress, hold_contest
from ctrsq.runs.job import Job
from ctrsq.runs.process import isolated

PLAN_FILE = "backtest.pt"
PATHS = 16_384  # on which each fold's policy is checked in its own model


def backtest(
    prices: Any,
    risk: RiskMeasure,
    *,
    cost: float = 0.001,
    warmup: float | None = None,
    window: float | None = None,
    model: Model | str = "auto",
    seed: int = 0,
    trainer: Settings = Settings(),  # noqa: B008 (frozen)
    folder: str | Path | None = None,
    **market: Any,
) -> Backtest:
    """Trade the policy and four baselines through `prices`, each decision from the past alone.

    The policy does not plan for costs: they are only charged.

    Args:
        prices: A DataFrame, or anything else that `read_prices` takes.
        risk: The risk measure of the wealth after each horizon.
        cost: The share of each purchase and sale of an asset that is lost.
        warmup: The years before the first trade. By default it is `window`, or else 3.
        window: The years that each fit looks back. By default it uses all of the past.
        model: The model, as for `train`.
        seed: The seed of training.
        trainer: The settings of training.
        folder: Where to keep the results and each trained fold. The same call resumes from it.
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
    plan = Plan(*prepare(prices, **market), risk, model, trainer, seed, cost, warmup, window)
    return walk_forward(plan, None if folder is None else Path(folder).expanduser())


def stored_plan(folder: Path) -> Plan:
    """It holds the prices, so their file may have changed or gone."""
    return Plan.from_data(storage.read(folder / PLAN_FILE, "backtest")["plan"])


def walk_forward(
    plan: Plan,
    folder: Path | None,
    progress: Progress = lambda done, total: None,
    device: torch.device | str = "cpu",
) -> Backtest:
    folds, market = plan.folds, plan.checked_market
    if folder is not None:
        _claim(folder, plan)
    trader = Trader(plan)
    notes = []
    with isolated(1, plan.seed):
        for index, fold in enumerate(folds):

            def advance(share: float, done: int = index) -> None:
                progress(done + share, len(folds))

            market = plan.market(fold)
            trained = _recall_or_train(plan, market, index, folder, advance, device)
            policy = trained["policy"] and Policy.from_data(trained["policy"])
            trader.trade(fold, market, policy, trained["mix"].numpy())
            notes.append(trained["notes"] | {"assets": market.assets})
            advance(1.0)
    result = collect(plan, trader.accounts, notes, trader.delistings)
    _warn_of_doubts(result)
    if folder is not None:
        result.write(folder)
    return result


def _claim(folder: Path, plan: Plan) -> None:
    """Store the plan, or make sure that the folds in the folder belong to it."""
    path, data = folder / PLAN_FILE, plan.to_data()
    if not path.exists():
        (folder / "folds").mkdir(parents=True, exist_ok=True)
        for stale in folder.glob("folds/[0-9][0-9][0-9][0-9].pt"):
            stale.unlink()
        storage.save(path, "backtest", {"plan": data})
        return
    stored = storage.read(path, "backtest")["plan"]
    names = {"history": "prices", "recipe": "market options"}
    if changed := [names.get(key, key) for key in data if stored.get(key) != data[key]]:
        raise CtrsqError(
            f"{folder} holds another backtest, which differs in: {', '.join(changed)}. "
            "Choose a new folder."
        )
    (folder / "folds").mkdir(exist_ok=True)


def _recall_or_train(
    plan: Plan,
    market: Market,
    index: int,
    folder: Path | None,
    advance: Callable[[float], None],
    device: torch.device | str,
) -> dict[str, Any]:
    """A fold's policy, constant mix and notes, as plain data. Its seed depends on no other fold."""
    path = folder and folder / "folds" / f"{index:04d}.pt"
    if path and path.exists():
        return storage.read(path, "backtest fold")
    seed = int(np.random.SeedSequence([plan.seed, index]).generate_state(1)[0])
    notes: dict[str, Any] = {"mu": market.mu, "sigma": market.sigma}
    try:
        job = Job(market, plan.risk, plan.model, seed, device, None, plan.trainer, PATHS)
        contest = hold_contest(job, advance)
    except Diverged as error:
        policy, mix = None, best_constant(market, plan.risk, seed)
        notes |= dict.fromkeys(("model_objective", "model_lead", "model_lead_se"))
        notes["doubt"] = f"the best constant mix was traded in its place. {error}".rstrip(".")
    else:
        policy, mix = contest.policy.to_data(), contest.action
        notes["model_objective"] = contest.learned.objective
        notes["model_lead"], notes["model_lead_se"] = contest.learned.minus(contest.fixed)
        notes["doubt"] = contest.doubt
    trained = {"policy": policy, "mix": mix, "notes": notes}
    if path:
        storage.save(path, "backtest fold", trained)
    return trained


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
