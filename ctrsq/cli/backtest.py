"""ctrsq backtest"""

import shlex
from pathlib import Path

from ctrsq.cli.arguments import key_of
from ctrsq.cli.configs import Config, build, build_model
from ctrsq.cli.launch import given_overrides
from ctrsq.errors import CtrsqError
from ctrsq.market.calibration import prepare
from ctrsq.market.folds import PLAIN, Plan
from ctrsq.market.walk import PLAN_FILE, stored_plan, walk_forward
from ctrsq.reports.backtest_page import print_backtest, write_backtest_page
from ctrsq.reports.many_trainings import trainings_bar
from ctrsq.reports.terminal import say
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
    holdings, periods = len(plan.checked_market.holdings), plan.history.periods_per_year
    with claim(folder, new=not (folder / PLAN_FILE).exists()):
        say(f"Backtesting {holdings} holdings, {periods} periods a year, in {folder}", stderr=True)
        try:
            with trainings_bar("Folds") as progress:
                result = walk_forward(plan, folder, progress, device)
            write_backtest_page(folder / REPORT, result)
        except KeyboardInterrupt as stop:
            resume = f"ctrsq backtest resume={shlex.quote(str(folder))}"
            stop.add_note(f"The finished folds are saved. Carry on with: {resume}")
            raise
    print_backtest(result.summary)
    say(f"Run folder: {folder}")
    return result.summary["strategies"]["policy"]["sharpe"]["value"]


def _plan(config: Config) -> Plan:
    options = dict(config["env"])
    if not str(options.pop("_target_", "")).endswith("Market.from_prices"):
        raise CtrsqError("A backtest trades real prices: use env=market env.prices=FILE.")
    return Plan(
        *prepare(options.pop("prices", None), **options),
        build(config, "oce"),
        build_model(config),
        build(config, "trainer"),
        **{key: config[key] for key in PLAIN},
    )


def _resumed_plan(config: Config, folder: Path) -> Plan:
    """The stored one, unless the whole command is repeated: the two must then agree."""
    if not (folder / PLAN_FILE).is_file():
        raise CtrsqError(f"There is no backtest to resume at {folder}.")
    if config["env"].get("prices") is not None:
        return _plan(config)
    if others := {key_of(override) for override in given_overrides()} - {"resume", "device"}:
        raise CtrsqError(f"A resumed backtest keeps its settings: leave out {', '.join(others)}.")
    return stored_plan(folder)
