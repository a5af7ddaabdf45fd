"""Training, loading and replanning from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning import Settings
from ctrsq.learning.replanning import plan_from
from ctrsq.models import Model, Policy
from ctrsq.reports.exports import StaleExport
from ctrsq.reports.run_page import Report
from ctrsq.reports.tensorboard import Dashboard
from ctrsq.risk import RiskMeasure
from ctrsq.rollout.hosting import on_cpu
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
    """Learn the best policy for a problem under a risk measure, and score it on fresh paths.

    It prints nothing, and writes nothing unless `run_dir` or `resume` is given. A run that has not
    converged issues a `CtrsqWarning`, and still returns its result.

    Args:
        env: The problem.
        risk: The risk measure of its outcome, which the policy maximises.
        model: "auto", "structured", "mlp", "generic", or an object from `ctrsq.models`.
        seed: The seed of training and scoring, from 0 to 2³² − 1.
        device: "cpu", "cuda", "cuda:N", or "auto" for a GPU if there is one.
        data: A log of episodes, as a file or a DataFrame. Learning then uses that alone.
        columns: The log's own labels, such as `{"t": "when", "x0": "level"}`.
        time_unit: Where the log's times are dates, the unit of the horizon, from "second" to
            "year", or "episode" if each episode spans the horizon.
        date_order: "dmy", "mdy" or "ymd", where the log's dates leave that open.
        trainer: The settings of training.
        eval_paths: The number of fresh paths for the scores. None chooses for the problem.
        threads: The number of PyTorch's threads.
        run_dir: A new folder, for the policy, the checkpoints and a report.
        resume: A run folder in which to carry on.

    Examples:
        >>> import ctrsq
        >>> result = ctrsq.train(ctrsq.Portfolio(steps=5), ctrsq.MeanVariance(alpha=1.0))
        >>> result.summary["advantage"] > 0  # it beats the best constant weights
        True
    """
    reading: dict[str, Any] = {"columns": columns, "time_unit": time_unit, "date_order": date_order}
    job = Job(env, risk, model, seed, device, data, trainer, eval_paths, threads, **reading)
    folders = [Path(given).expanduser() for given in (resume, run_dir) if given is not None]
    if len({folder.resolve() for folder in folders}) > 1:
        raise CtrsqError("A resumed run carries on in its own folder: leave run_dir out.")
    if not folders:
        return run_job(job)
    return run_job(job, folders[0], resume=resume is not None, listeners=file_reports(folders[0]))


def load(run: PathLike, model: Model | None = None) -> Policy:
    """Load a run's policy. That needs none of the env's code, and executes nothing from the run.

    Args:
        run: A run folder, or its `policy.pt`.
        model: The `Networks` that the run was trained with, if it was. A run stores no code.

    Examples:
        >>> import ctrsq
        >>> result = ctrsq.train(ctrsq.Portfolio(steps=5), ctrsq.MeanVariance(), run_dir="saved")
        >>> ctrsq.load("saved").value == result.policy.value
        True
    """
    return Policy.from_data(read_policy_file(run)["policy"], model)


def replan(
    run: Result | PathLike,
    t: float,
    x: Any,
    *,
    env: Env | None = None,
    risk: RiskMeasure | None = None,
    model: Model | None = None,
) -> Policy:
    r"""The best policy for the rewards still to come, from a new start and with no more training.

    It searches the learned value function J for a new budget:

    $$
    b^* = \arg\max_b \left( b + J(t, x, -b, 1) \right)
    $$

    Args:
        run: A result of `train`, or a run folder.
        t: The time of the new start.
        x: The state at that time, `[d]`.
        env: The env that was trained on, if it is your own and `run` is a folder, which stores no
            code.
        risk: The risk measure, likewise.
        model: The model, likewise.

    Returns:
        A policy whose `value` and `budget` are in money of time `t`, and whose `act` counts `y`
            from there.

    Examples:
        >>> import ctrsq
        >>> result = ctrsq.train(ctrsq.Portfolio(steps=5), ctrsq.MeanVariance())
        >>> ctrsq.replan(result, t=0.6, x=[1.0]).value < result.policy.value  # less time is left
        True
    """
    if isinstance(run, Result):
        policy, (weights, env, risk) = run.policy, run._value_function
    elif isinstance(run, str | os.PathLike):
        stored = read_policy_file(run)
        policy, weights = Policy.from_data(stored["policy"], model), stored["value"]
        env, risk = (
            on_cpu(env) if env else Env.from_spec(stored["env"]),
            risk or RiskMeasure.from_spec(stored["risk"]),
        )
    else:
        raise CtrsqError(f"replan takes a result of train, or a run folder, not {run!r}.")
    return plan_from(policy, policy.value_function(env, risk, weights), risk, t, x)


def file_reports(folder: Path) -> list[Listener]:
    """The listeners that write TensorBoard's events and report.html, and remove an old export."""
    return [StaleExport(folder), Dashboard(folder / EVENTS), Report(folder / REPORT)]
