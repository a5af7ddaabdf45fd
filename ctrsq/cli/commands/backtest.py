"""ctrsq backtest"""

import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ctrsq.backtesting.folds import PLAIN, BacktestPlan
from ctrsq.backtesting.page import print_backtest, write_backtest_page
from ctrsq.backtesting.walk import PLAN_FILE, stored_plan, walk_forward
from ctrsq.cli.configs import Config, build, build_model
from ctrsq.cli.job import given
from ctrsq.errors import CtrsqError
from ctrsq.market.calibration import prepare
from ctrsq.reports.terminal import say, trainings_bar
from ctrsq.runs.folder import REPORT, claim
from ctrsq.runs.job import choose_device


def run(config: Config, folder: Path) -> float | None:
    """Returns the policy's Sharpe ratio. Repeating a backtest in its own folder resumes it."""
    device = choose_device(config["device"])
    if config["resume"] is None:
        plan = _plan(config)
    else:
        folder = Path(str(config["resume"])).expanduser()
        plan = _resumed_plan(config, folder)
    holdings, periods = len(plan.holdings), plan.checked_market.periods_per_year
    with claim(folder, new=not (folder / PLAN_FILE).exists()):
        say(f"Backtesting {holdings} holdings, {periods} periods a year, in {folder}", stderr=True)
        try:
            with trainings_bar("Folds") as progress:
                result = walk_forward(plan, folder, progress, device, config["jobs"])
            write_backtest_page(folder / REPORT, result)
        except KeyboardInterrupt as stop:
            resume = f"ctrsq backtest resume={shlex.quote(str(folder))}"
            stop.add_note(f"The finished folds are saved. Carry on with: {resume}")
            raise
    print_backtest(result.summary)
    say(f"Run folder: {folder}")
    return result.summary["strategies"]["policy"]["sharpe"]["value"]


def _is_market(node: object) -> bool:
    return isinstance(node, dict) and str(node.get("_target_")).endswith("Market.from_prices")


def _plan(config: Config) -> BacktestPlan:
    if not _is_market(config["env"]):
        raise CtrsqError("A backtest trades real prices: use env=market env.prices=FILE.")
    options = {name: value for name, value in config["env"].items() if name != "_target_"}
    options.pop("cost", None)
    return BacktestPlan(
        *prepare(options.pop("prices", None), **options),
        build(config, "oce"),
        build_model(config),
        build(config, "trainer"),
        **_terms(config),
    )


def _terms(config: Config) -> dict[str, Any]:
    """A backtest has one cost, which may also be given as env.cost."""
    terms, cost = {key: config[key] for key in PLAIN}, config["env"].get("cost")
    if cost is None:
        return terms
    if cost != terms["cost"] and any(key[0] == "cost" for key in given().keys):
        raise CtrsqError("cost and env.cost differ, but a backtest has one cost. Set only one.")
    return terms | {"cost": cost}


def _resumed_plan(config: Config, folder: Path) -> BacktestPlan:
    """The stored one under whatever the user repeats, which is refused if it differs."""
    if not (folder / PLAN_FILE).is_file():
        raise CtrsqError(f"There is no backtest to resume at {folder}.")
    asked, env = given(), config["env"]
    if not _is_market(env) or env.get("prices") is not None:
        return _plan(config)
    plan, named = stored_plan(folder), {key[0] for key in asked.keys} | asked.choices.keys()
    market = {name: env.get(name) for name in asked.under("env") if name != "_target_"}
    named |= {"cost"} if market.pop("cost", None) is not None else set()
    fitting = {name: market.pop(name) for name in asdict(plan.recipe) if name in market}
    if reading := [f"env.{name}" for name, value in market.items() if value is not None]:
        raise CtrsqError(f"A resumed backtest keeps its prices: leave out {', '.join(reading)}.")
    return replace(
        plan,
        recipe=replace(plan.recipe, **fitting),
        risk=build(config, "oce") if "oce" in named else plan.risk,
        model=build_model(config) if "model" in named else plan.model,
        trainer=build(config, "trainer") if "trainer" in named else plan.trainer,
        **{key: value for key, value in _terms(config).items() if key in named},
    )
