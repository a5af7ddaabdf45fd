"""ctrsq train"""

import shlex
import warnings
from pathlib import Path

from ctrsq.api import file_reports
from ctrsq.cli import resume
from ctrsq.cli.arguments import key_of
from ctrsq.cli.configs import Config, build, build_model
from ctrsq.cli.distributed import process_group
from ctrsq.cli.launch import chosen_groups, given_overrides
from ctrsq.cli.messages import is_first_rank
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.market.allocation import warn_of_money_unit
from ctrsq.reports.terminal import TrainingBar, print_summary
from ctrsq.runs.folder import CHECKPOINT, locate, read_checkpoint
from ctrsq.runs.job import Job
from ctrsq.runs.loop import run_job
from ctrsq.runs.process import on_first_rank

GROUPS = ("env", "oce", "model", "trainer")
PLAIN_KEYS = ("seed", "device", "data", "eval_paths", "threads")  # passed to `Job` as they are


def amend_overrides(overrides: list[str]) -> list[str]:
    return resume.stored_choices(overrides) + overrides


def run(config: Config, folder: Path) -> float | None:
    """Returns the objective, for Hydra's sweepers to maximise."""
    _refuse_added_keys()
    resumed = config.get("resume")
    with process_group(config.get("device", "auto")):
        folder = on_first_rank(lambda: folder if resumed is None else locate(str(resumed)))
        market = None
        if resumed is not None:
            stored = on_first_rank(lambda: read_checkpoint(folder)["config"])
            config = resume.merge(stored, config, given_overrides())
            market = on_first_rank(lambda: resume.stored_market(folder, config))
        job = make_job(config, market)
        warn_of_money_unit(job.env, job.risk)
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


def make_job(config: Config, env: Env | None = None) -> Job:
    if missing := [key for key in (*GROUPS, *PLAIN_KEYS) if key not in config]:
        raise CtrsqError(
            f"The config lacks {', '.join(missing)}. Your own should begin with "
            "`defaults: [train, _self_]`."
        )
    if config["data"] is not None and not isinstance(config["data"], str):
        raise CtrsqError(f"data must be the name of one file, not {config['data']!r}.")
    return Job(
        env or build(config, "env"),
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


def _refuse_added_keys() -> None:
    """Hydra lets `+key=value` add anything, and nothing would read it. A user's group may."""
    known = [*GROUPS, *PLAIN_KEYS, "resume"]
    for key in (key_of(each) for each in given_overrides() if each.startswith("+")):
        if key.partition(".")[0] not in known and key not in chosen_groups():
            raise CtrsqError(f"Unknown key {key}. The keys are: {', '.join(known)}.")
