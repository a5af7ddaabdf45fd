"""ctrsq train"""

import shlex
import warnings
from pathlib import Path

from ctrsq.api import file_reports
from ctrsq.cli import resume
from ctrsq.cli.configs import Config, build, build_model
from ctrsq.cli.distributed import process_group
from ctrsq.cli.launch import given_overrides
from ctrsq.cli.messages import is_first_rank
from ctrsq.errors import CtrsqError
from ctrsq.reports.terminal import TrainingBar, print_summary
from ctrsq.runs.folder import CHECKPOINT, locate, read_checkpoint
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job
from ctrsq.runs.process import on_first_rank

PLAIN_KEYS = ("seed", "device", "data", "eval_paths", "threads")  # passed to `Job` as they are


def amend_overrides(overrides: list[str]) -> list[str]:
    return resume.stored_choices(overrides) + overrides


def run(config: Config, folder: Path) -> float | None:
    """Returns the objective, for Hydra's sweepers to maximise."""
    resumed = config.get("resume")
    with process_group(config.get("device", "auto")):
        folder = on_first_rank(lambda: folder if resumed is None else locate(str(resumed)))
        if resumed is not None:
            stored = on_first_rank(lambda: read_checkpoint(folder)["config"])
            config = resume.merge(stored, config, given_overrides())
        job = make_job(config)
        listeners = [TrainingBar(folder), *file_reports(folder)]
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


def make_job(config: Config) -> Job:
    needed = ("env", "oce", "model", "trainer", *PLAIN_KEYS)
    if missing := [key for key in needed if key not in config]:
        raise CtrsqError(
            f"The config lacks {', '.join(missing)}. Your own should begin with "
            "`defaults: [train, _self_]`."
        )
    if config["data"] is not None and not isinstance(config["data"], str):
        raise CtrsqError(f"data must be the name of one file, not {config['data']!r}.")
    return Job(
        build(config, "env"),
        build(config, "oce"),
        build_model(config),
        trainer=build(config, "trainer"),
        config=resume.with_absolute_paths(config | {"resume": None}),
        **{key: config[key] for key in PLAIN_KEYS},
    )


def _how_to_resume(folder: Path, config: Config) -> str:
    argument = f"resume={shlex.quote(str(folder))}"
    if resume.is_self_contained(config):
        return f"The run is saved. Carry on with: ctrsq train {argument}"
    return f"The run is saved. To carry on, repeat the command with {argument}"
