"""A retiree's expected spending against the worst endings, as the weight between them varies."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ctrsq import checks
from ctrsq.envs import Retirement
from ctrsq.evaluation.spending import RULE, Lifetimes, four_percent_rule
from ctrsq.frontiers.risk_return import Frontier, train_each
from ctrsq.references import find_reference
from ctrsq.rollout import Actor, State
from ctrsq.runs.job import Job
from ctrsq.runs.trained import OnProgress

MULTIPLES = (0.2, 0.5, 1, 2, 5)  # of the env's own kappa


def trace_spending_frontier(
    job: Job, values: Sequence[float] | None = None, progress: OnProgress = lambda done, total: None
) -> tuple[Frontier, list[dict[str, Any]]]:
    """With a row for each kappa's policy, 4% rule and reference, all on common paths."""
    env = job.env
    assert isinstance(env, Retirement)
    values = [env.kappa * each for each in MULTIPLES] if values is None else values
    kappas = sorted(set(checks.vector("values", values)))
    envs = {kappa: env.with_kappa(kappa) for kappa in kappas}
    jobs = {kappa: replace(job, env=each) for kappa, each in envs.items()}
    frontier, rows = train_each("kappa", jobs, progress), []
    rule = four_percent_rule(env, job.seed)
    for kappa, trained in frontier.points.items():
        own = envs[kappa]
        actors: dict[str, Actor] = {"policy": trained.policy, RULE: rule}
        if reference := find_reference(own, job.risk):
            actors["reference"] = reference.policy
        for strategy, actor in actors.items():
            doubt = trained.doubt if strategy == "policy" else None
            head = {"kappa": kappa, "strategy": strategy}
            rows.append(head | _figures(jobs[kappa], own, actor) | {"doubt": doubt})
    return frontier, rows


def _figures(job: Job, env: Retirement, actor: Actor) -> dict[str, Any]:
    lifetimes = Lifetimes.of(env, actor, job.seed)
    totals, start = lifetimes.totals(env), State.start(torch.tensor([env.x0], dtype=torch.float64))
    return lifetimes.figures(env) | {
        "objective": float(totals.score(job.risk)),
        "objective_se": float(totals.influence(job.risk).std()) / math.sqrt(len(totals.outcomes)),
        "first_action": actor(start)[0].tolist(),
    }
