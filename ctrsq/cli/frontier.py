"""ctrsq frontier"""

from pathlib import Path

from ctrsq.cli.configs import Config, build, build_model
from ctrsq.market.allocation import warn_of_money_unit
from ctrsq.reports.frontier_page import print_frontier, write_frontier
from ctrsq.reports.many_trainings import trainings_bar
from ctrsq.reports.terminal import say
from ctrsq.runs.folder import claim, refuse_used
from ctrsq.runs.frontier import trace_frontier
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
    if config["values"] is None:
        warn_of_money_unit(job.env, job.risk)
    with trainings_bar("Points") as progress:
        frontier = trace_frontier(job, config["values"], progress)
    print_frontier(frontier)
    with claim(folder, new=True):
        write_frontier(folder, frontier)
    say(f"Run folder: {folder}")
