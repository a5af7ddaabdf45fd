"""Algorithm 1's search for the budget: b* = argmax b + J(t, x, −b, 1)."""

from typing import NamedTuple

import torch

from ctrsq.learning import ranks
from ctrsq.models import Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State, Totals

POINTS = 33  # on a grid, so that each round narrows the search 16 times


class Plan(NamedTuple):
    budget: float
    value: float


def plan_of(risk: RiskMeasure, totals: Totals) -> Plan:
    """The budget and the value that the outcomes themselves show."""
    outcomes, neutral = totals
    usable = outcomes.isfinite() & ((outcomes > 0) | (not risk.positive))
    outcomes = outcomes[usable] if usable.any() else outcomes
    risk.check_outcomes(outcomes)
    value = risk.score(outcomes) + neutral.nanmean()
    return Plan(*(each.item() for each in ranks.average([risk.budget(outcomes), value])))


@torch.no_grad()
def search_budget(
    value: ValueFunction, risk: RiskMeasure, scales: Scales, start: State, near: Plan, radius: float
) -> Plan:
    """The best budget within `radius` of `near`'s, for one `start` [1] with b₀ = 0.

    A network's J means little outside the budgets that it was trained on, hence the radius.
    """
    if not risk.has_budget:
        expected = value(start).value
        return Plan(0.0, risk.certainty(expected, 0 * expected, 0 * expected + near.value).item())

    if scales.problem.memoryless:  # J is then exact in b₀, so the search may go far
        radius = 30 * float(scales.outcome_spread + scales.gain_spread)
    starts = start.map(lambda field: field.expand(POINTS, *field.shape[1:]))
    low, high = near.budget - radius, near.budget + radius
    for _ in range(4 if scales.problem.memoryless else 3):
        budgets = torch.linspace(low, high, POINTS, dtype=torch.float64).to(start.t)
        totals = budgets + value(starts._replace(net_reward=-budgets)).value
        best = int(totals.nan_to_num(-torch.inf).argmax())
        low, high = budgets[max(best - 1, 0)].item(), budgets[min(best + 1, POINTS - 1)].item()
    total = totals[best].item()
    # For the exponential measure b* is the value; for the linear one any budget serves.
    return Plan(total if scales.problem.memoryless else budgets[best].item(), total)
