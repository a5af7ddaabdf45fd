"""Algorithm 1 from any start (t, x)."""

from dataclasses import replace
from typing import Any

from ctrsq import checks
from ctrsq.errors import CtrsqError
from ctrsq.learning.budget import Plan, search_budget
from ctrsq.models import Policy, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

WIDENINGS = 16  # doublings of the search's radius, at most


def plan_from(policy: Policy, value: ValueFunction, risk: RiskMeasure, t: float, x: Any) -> Policy:
    """The policy that is best for the rewards from time `t` on, given the J learned with it."""
    problem, scales = policy.problem, policy.q.scales
    t = checks.number("t", t, least=0)
    if t >= problem.horizon:
        raise CtrsqError(f"t must lie before the horizon, {problem.horizon:g}, not at {t:g}.")
    if getattr(x, "ndim", 0) == 2 and len(x) == 1:
        x = x[0]
    x = checks.vector("x", x)
    if len(x) != len(problem.x0):
        raise CtrsqError(f"x must be one state of {len(problem.x0)} number(s), not of {len(x)}.")
    start = State.start(scales.center.new_tensor([x]), t)
    plan = climb_budget(value, risk, scales, start, Plan(policy.budget, policy.value))
    replanned = replace(policy, budget=plan.budget, value=plan.value, start=t)
    replanned.warn_if_uncovered(t, [x])
    return replanned


def climb_budget(
    value: ValueFunction, risk: RiskMeasure, scales: Scales, start: State, near: Plan
) -> Plan:
    """The peak of b + J(t, x, −b, 1) that is nearest to `near`, in ever wider searches.

    Far from its data a network's J may rise without end. The first search's result then stands.
    """
    radius = float(scales.outcome_spread) / 4
    first = best = search_budget(value, risk, scales, start, near, radius)
    for _ in range(WIDENINGS):
        if abs(best.budget - near.budget) < 0.99 * radius or not risk.has_budget:
            return best
        near, radius = best, 2 * radius
        best = search_budget(value, risk, scales, start, near, radius)
    return first
