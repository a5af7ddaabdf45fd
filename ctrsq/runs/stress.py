"""Scoring a saved policy on a problem that may differ from the one it was trained on."""

from dataclasses import replace

import torch
from torch import Tensor

from ctrsq.errors import CtrsqError, warn
from ctrsq.evaluation.control import Control
from ctrsq.models import Policy
from ctrsq.references import find_reference
from ctrsq.rollout import State
from ctrsq.rollout.hosting import on_cpu
from ctrsq.runs.asking import state_names
from ctrsq.runs.job import Job
from ctrsq.runs.process import isolated
from ctrsq.runs.summary import Trial, compare
from ctrsq.storage import Summary


def stress(job: Job, policy: Policy, weights: dict[str, Tensor] | None = None) -> Summary:
    """The policy keeps its own budget. Its actions are projected onto the env's limits.

    `weights` are those of its J, to give only if the job has the risk measure of training.
    """
    job = replace(job, env=on_cpu(job.env))
    env, trained = job.env, policy.problem
    for name, before, now in (
        ("the state's size", len(trained.x0), len(env.x0)),
        ("the action's size", trained.actions.size, env.actions.size),
        ("the horizon", trained.horizon, env.horizon),
    ):
        if before != now:
            raise CtrsqError(f"The policy does not fit: {name} was {before:g}, and is now {now:g}.")
    names = trained.schema.state_names, env.schema.state_names
    if all(names) and names[0] != names[1]:
        raise CtrsqError(
            f"The policy does not fit: the state was {names[0]}, and is now {names[1]}."
        )
    if env.actions.spec() != trained.actions.spec():
        warn(f"The policy was trained for {trained.actions}, and is held within {env.actions}.")
    if env.x0 != trained.x0:
        labels = state_names(policy, getattr(env, "holdings", None))
        policy.warn_if_uncovered(0.0, [env.x0], names=labels)

    def actor(state: State) -> Tensor:
        return env.actions.project(policy(state))

    with isolated(job.threads, job.seed):
        like = torch.empty(0, dtype=policy.q.scales.center.dtype)
        value = policy.value_function(env, job.risk, weights) if weights else None
        control = Control(value, policy.budget)
        _, figures = compare(Trial(job, actor, like, find_reference(env, job.risk), control, 0))
    if figures["scoring_error"]:
        raise CtrsqError(figures["scoring_error"])
    return figures
