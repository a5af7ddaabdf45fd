"""Policies are set against each other on common noise, so that a good one is never lost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.budget import Plan
from ctrsq.learning.quadrature import replay_rule
from ctrsq.models import QFunction, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, Totals, Trajectory

PATHS = 512
CHUNK = 4096  # steps whose surprises are measured at once


class Standing(NamedTuple):
    """A policy's objective and each path's share of its error, without and with J's help."""

    plan: Plan
    scores: Tensor  # [2]
    terms: Tensor  # [2, PATHS]

    def lead(self, other: "Standing") -> tuple[float, float]:
        """How much more this policy scores, and the standard error, by the sharper estimate."""
        errors = (self.terms - other.terms).std(1).nan_to_num(math.inf) / math.sqrt(PATHS)
        lead = float(
            (self.scores - other.scores)[errors.argmin()].nan_to_num(0, math.inf, -math.inf)
        )
        return lead, float(errors.min()) if math.isfinite(lead) else 0.0


@torch.no_grad()
def standings(
    simulator: Simulator,
    times: Tensor,
    risk: RiskMeasure,
    value: ValueFunction | None,
    entries: Sequence[tuple[QFunction, float]],
) -> list[Standing]:
    """Each entry is a q and its budget. The simulator's stream of noise is left where it was."""
    stream, found = simulator.generator.get_state(), []
    for q, budget in entries:
        start = simulator.start(PATHS, budget)
        played = simulator.rollout(lambda state, q=q: q(state).mode, start, times)  # type: ignore[misc]
        outcomes = played.states.at(-1).payoff(simulator.env).double() + budget
        totals = Totals(outcomes, played.neutral_gains(simulator.env).sum(0).double())
        score, terms = totals.score(risk), totals.influence(risk)
        luck = torch.zeros_like(terms) if value is None else _luck(simulator, value, played)
        if risk.invertible:  # from utility to money
            luck = luck / risk.slope(risk.score(outcomes) - budget)
        found.append(
            Standing(
                Plan(float(risk.budget(outcomes)), float(score)),
                torch.stack([score, score - luck.mean()]),
                torch.stack([terms, terms - luck]),
            )
        )
        simulator.generator.set_state(stream)
    return found


def _luck(simulator: Simulator, value: ValueFunction, played: Trajectory) -> Tensor:
    """Each path's sum of J(next) less its expectation. That has mean 0, whatever J is."""
    before, after = (played.states.at(part).flatten() for part in (slice(-1), slice(1, None)))
    actions, surprises = played.actions.flatten(0, 1), []
    for some in torch.arange(len(actions), device=actions.device).split(CHUNK):
        rule = replay_rule(simulator, len(some))
        moved, weights = simulator.replay(
            before.at(some), actions[None, some], after.t[some], *rule
        )
        surprises.append((weights * (value(after.at(some)).value - value(moved).value)).sum((0, 1)))
    return torch.cat(surprises).nan_to_num(0.0, 0.0, 0.0).view(-1, PATHS).sum(0)
