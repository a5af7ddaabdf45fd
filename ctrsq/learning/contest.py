"""Policies are set against each other on common noise, so that a good one is never lost."""

import math
from collections.abc import Mapping, Sequence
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
WORTHWHILE = 0.004  # of the gain: an improvement that is worth another cycle
NEGLIGIBLE = 0.001  # of the gain or the spread: a lead too small to go back for
LEAST_GAIN = 0.05  # of the outcome's spread, for a problem whose optimum is a constant action
MOST_GAIN = 10.0  # times the objective's size, for a first policy that lets the paths explode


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


def judge(own: Standing, rivals: Mapping[str, Standing], spread: float) -> tuple[str | None, bool]:
    """The rival that is clearly best, if any, and whether training has settled.

    It has, if the policy has added little since "midway" through its cycle, or since the "best" of
    earlier cycles, beside its gain over the "first" policy.
    """
    leads = {name: own.lead(other) for name, other in rivals.items()}
    most = MOST_GAIN * (abs(own.plan.value) + spread)
    gain = min(max(leads["first"][0], LEAST_GAIN * spread), most)
    bound, strongest = min((lead + 2 * error, name) for name, (lead, error) in leads.items())
    lately = [leads[name] for name in ("midway", "best") if name in leads]
    settled = any(abs(lead) - error < WORTHWHILE * gain for lead, error in lately)
    return strongest if bound < -NEGLIGIBLE * max(gain, spread) else None, settled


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
