"""ctrsq frontier"""

from pathlib import Path

from ctrsq.allocation.weights import warn_of_money_unit
from ctrsq.cli.configs import Config, build, build_model
from ctrsq.envs import Retirement
from ctrsq.frontiers.risk_return import trace_frontier
from ctrsq.frontiers.risk_return_page import print_frontier, write_frontier
from ctrsq.frontiers.spending import trace_spending_frontier
from ctrsq.frontiers.spending_page import print_spending_frontier, write_spending_frontier
from ctrsq.reports.terminal import say, trainings_bar
from ctrsq.runs.folder import claim, refuse_used
from ctrsq.runs.job import Job


def run(config: Config, folder: Path) -> None:
    refuse_used(folder)
    job = Job(
        build(config, "env"),
        build(config, "oce"),
        build_model(config),
        config["seed"],
        config["device"],
        trainer=build(config, "trainer"),
    )
    if isinstance(job.env, Retirement):
        _over_kappa(job, job.env, config["values"], folder)
    else:
        _over_aversion(job, config["values"], folder)
    say(f"Run folder: {folder}")


def _over_aversion(job: Job, values: list[float] | None, folder: Path) -> None:
    if values is None:
        warn_of_money_unit(job.env, job.risk)
    with trainings_bar("Points") as progress:
        frontier = trace_frontier(job, values, progress)
    print_frontier(frontier)
    with claim(folder, new=True):
        write_frontier(folder, frontier)


def _over_kappa(job: Job, env: Retirement, values: list[float] | None, folder: Path) -> None:
    with trainings_bar("Points") as progress:
        frontier, rows = trace_spending_frontier(job, values, progress)
    print_spending_frontier(env, rows)
    with claim(folder, new=True):
        write_spending_frontier(folder, env, frontier, rows)
