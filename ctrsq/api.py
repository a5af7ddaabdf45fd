"""Training, loading and replanning from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.evaluation.hosting import on_cpu
from ctrsq.learning import Settings
from ctrsq.learning.replanning import plan_from
from ctrsq.models import Model, Policy
from ctrsq.reports.exports import StaleExport
from ctrsq.reports.run_page import Report
from ctrsq.reports.tensorboard import Dashboard
from ctrsq.risk import RiskMeasure
from ctrsq.runs.events import Listener
from ctrsq.runs.folder import EVENTS, REPORT, read_policy_file
from ctrsq.runs.job import Job
from ctrsq.runs.loop import Result, run_job

PathLike = str | os.PathLike[str]


def train(
    env: Env,
    risk: RiskMeasure,
    *,
    model: Model | str = "auto",
    seed: int = 0,
    device: torch.device | str = "auto",
    data: Any = None,
    columns: Mapping[str, str | None] | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    trainer: Settings = Settings(),  # noqa: B008 (frozen)
    eval_paths: int | None = None,
    threads: int = 1,
    run_dir: PathLike | None = None,
    resume: PathLike | None = None,
) -> Result:
    """Learn the best policy for `env` under `risk`, and score it on `eval_paths` fresh paths.

    The result has `.policy`, `.summary` and `.folder`. With `data`, a log file or a DataFrame,
    learning uses that alone; `columns` gives its labels, and `time_unit` and `date_order` say how
    to read dates for times. Nothing is written unless `run_dir` names a new run folder, or
    `resume` one to carry on in. A run that has not converged raises a `CtrsqWarning`.
    """
    reading: dict[str, Any] = {"columns": columns, "time_unit": time_unit, "date_order": date_order}
    job = Job(env, risk, model, seed, device, data, trainer, eval_paths, threads, **reading)
    folders = [Path(given).expanduser() for given in (resume, run_dir) if given is not None]
    if len({folder.resolve() for folder in folders}) > 1:
        raise CtrsqError("A resumed run carries on in its own folder: leave run_dir out.")
    if not folders:
        return run_job(job)
    return run_job(job, folders[0], resume=resume is not None, listeners=file_reports(folders[0]))


def load(run: PathLike) -> Policy:
    """The policy in a run folder. It needs none of the env's code, and no code is executed."""
    return Policy.from_data(read_policy_file(run)["policy"])


def replan(
    run: Result | PathLike,
    t: float,
    x: Any,
    *,
    env: Env | None = None,
    risk: RiskMeasure | None = None,
) -> Policy:
    """The best policy for the rewards still to come at time `t` in the state `x` [d].

    Its `value` and `budget` are in money of time `t`, and its `act` counts `y` from there. `run` is
    a result of `train`, or a run folder. A folder stores no code, so with an env or a risk measure
    of your own, pass the one that was trained on.
    """
    if isinstance(run, Result):
        policy, (weights, env, risk) = run.policy, run._value_function
    elif isinstance(run, str | os.PathLike):
        stored = read_policy_file(run)
        policy, weights = Policy.from_data(stored["policy"]), stored["value"]
        env, risk = (
            on_cpu(env) if env else Env.from_spec(stored["env"]),
            risk or RiskMeasure.from_spec(stored["risk"]),
        )
    else:
        raise CtrsqError(f"replan takes a result of train, or a run folder, not {run!r}.")
    scales = policy._q.scales
    with torch.random.fork_rng(devices=[]):
        value = policy._model.value_function(scales, risk, lambda state: state.payoff(env))
    value.to(scales.center).load_state_dict(weights)
    return plan_from(policy, value, risk, t, x)


def file_reports(folder: Path) -> list[Listener]:
    """The listeners that write TensorBoard's events and report.html, and remove an old export."""
    return [StaleExport(folder), Dashboard(folder / EVENTS), Report(folder / REPORT)]
