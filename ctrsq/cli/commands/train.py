"""ctrsq train"""

import shlex
import warnings
from dataclasses import replace
from pathlib import Path

from ctrsq.allocation.weights import warn_of_money_unit
from ctrsq.api import file_reports
from ctrsq.cli import resume
from ctrsq.cli.configs import Config, build, build_model, with_absolute_paths
from ctrsq.cli.distributed import process_group
from ctrsq.cli.job import given, write_hydra_files
from ctrsq.cli.messages import is_first_rank
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning import Settings
from ctrsq.logs.files.reading import LOG_OPTIONS
from ctrsq.reports.terminal import TrainingBar, print_summary
from ctrsq.runs.events import Listener, Run
from ctrsq.runs.folder import CHECKPOINT, locate, read_checkpoint
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job
from ctrsq.runs.process import on_first_rank

PLAIN_KEYS = (
    "seed",
    "device",
    "data",
    "eval_paths",
    "threads",
    *LOG_OPTIONS,
)  # as `Job` takes them


def implied_choices(name: str, overrides: list[str]) -> list[str]:
    return resume.stored_choices(name, overrides)


class _HydraFiles(Listener):
    """Written as soon as the folder is the run's, so that a killed run has them too."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def started(self, run: Run) -> None:
        write_hydra_files(self.folder)


def run(config: Config, folder: Path) -> float | None:
    """Returns the objective, for Hydra's sweepers to maximise."""
    resumed = config["resume"]
    with process_group(config["device"]):
        folder = on_first_rank(lambda: folder if resumed is None else locate(str(resumed)))
        market = None
        if resumed is not None:
            stored = on_first_rank(lambda: read_checkpoint(folder)["config"])
            config = resume.merge(stored, config, given())
            market = on_first_rank(lambda: resume.stored_market(folder, config))
        job = make_job(config, market)
        warn_of_money_unit(job.env, job.risk)
        listeners = [TrainingBar(folder), *file_reports(folder)]
        if resumed is None:
            listeners.append(_HydraFiles(folder))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The run has not converged")  # the table says so
                result = run_job(job, folder, resume=resumed is not None, listeners=listeners)
        except KeyboardInterrupt as stop:
            if (folder / CHECKPOINT).exists():
                stop.add_note(_how_to_resume(folder, config))
            raise
    if is_first_rank():
        print_summary(result.summary, folder)
    return result.summary["objective"]


def make_job(config: Config, env: Env | None = None) -> Job:
    if config["data"] is not None and not isinstance(config["data"], str):
        raise CtrsqError(f"data must be the name of one file, not {config['data']!r}.")
    trainer = build(config, "trainer")
    if config.get("optimizer") is not None:
        if type(trainer) is not Settings:
            raise CtrsqError("optimizer is a choice of trainer=default alone.")
        trainer = replace(trainer, optimizer=build(config, "optimizer"))
    return Job(
        env or build(config, "env"),
        build(config, "oce"),
        build_model(config),
        trainer=trainer,
        config=with_absolute_paths(config | {"resume": None}),
        **{key: config[key] for key in PLAIN_KEYS},
    )


def _how_to_resume(folder: Path, config: Config) -> str:
    argument = f"resume={shlex.quote(str(folder))}"
    if resume.is_self_contained(config):
        return f"The run is saved. Carry on with: ctrsq train {argument}"
    return f"The run is saved. To carry on, repeat the command with {argument}"
