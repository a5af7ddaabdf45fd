"""What a portfolio policy holds at one time and wealth, in the user's own money."""

import math
from typing import Any

import torch

from ctrsq import checks
from ctrsq.envs import Env, Portfolio, Weights
from ctrsq.errors import CtrsqError, warn
from ctrsq.models import Policy
from ctrsq.risk import RiskMeasure
from ctrsq.runs.asking import action_at

ALLOCATION_FORMAT = 1
OTHER_UNIT = 5.0  # a wealth this many times off the starting one suggests another unit of money
REAL_MONEY = 100.0  # no wealth of 1 grows to this, and extrapolating so far would give nonsense
REMEDY = "Add start_wealth=AMOUNT, your wealth at t=0, or train with env.x0=AMOUNT."
HUGE_AVERSION = 500.0  # alpha times wealth


def warn_of_money_unit(env: Env, risk: RiskMeasure) -> None:
    """Alpha is per unit of money, so one that suits a wealth of 1 is absurd at 100,000."""
    alpha = getattr(risk, "alpha", None)
    if isinstance(env, Portfolio) and isinstance(alpha, float):
        wealth = env.x0[0] + abs(env.contribution) * env.horizon
        if alpha * wealth > HUGE_AVERSION:
            warn(
                f"alpha is per unit of money, so with a wealth of {wealth:,.0f}, alpha={alpha:g} "
                f"is a relative risk aversion of {alpha * wealth:,.0f}, which shuns all risk. "
                f"For a usual one of 3, set oce.alpha={3 / wealth:.2g}."
            )


def plans_for_costs(policy: Policy) -> bool:
    """Whether the state has every holding's present weight after wealth."""
    return policy.problem.schema.held == list(range(1, policy.problem.actions.size + 1))


def holding_names(policy: Policy, holdings: list[str] | None) -> list[str]:
    actions = policy.problem.actions
    states = 1 + actions.size * plans_for_costs(policy)
    if not isinstance(actions, Weights) or len(policy.problem.x0) != states:
        raise CtrsqError(
            "allocate needs a run whose env is a portfolio or a market. For another env, use "
            "ctrsq act."
        )
    return holdings or [f"holding {i + 1}" for i in range(actions.size)]


def allocate(
    policy: Policy,
    holdings: list[str] | None,
    t: float = 0.0,
    wealth: float | None = None,
    start_wealth: float | None = None,
    present: list[float] | None = None,
) -> dict[str, Any]:
    """Each holding's weight and amount, as plain data.

    `start_wealth` is what the policy's x0 stands for. It changes the unit of money, and with it
    the unit of any contribution and of an absolute risk aversion. `wealth` defaults to it. A
    policy that plans for costs trades from the `present` weights, by default those of its start.
    """
    problem, names = policy.problem, holding_names(policy, holdings)
    (x0, *held), t = problem.x0, checks.number("t", t)
    if held and present is None:
        most = max(held)
        warn(
            "This policy plans for costs, so what to hold depends on what you hold now. These "
            f"weights assume the run's start, with {most:.0%} in {names[held.index(most)]}. "
            "Add holdings=FILE."
        )
    held = held and (present or held)
    if not policy.start <= t <= problem.horizon:
        raise CtrsqError(
            f"t is the years since the start, from {policy.start:g} to the horizon, "
            f"{problem.horizon:g}, not {t:g}. For a new horizon, train again."
        )
    if start_wealth is not None and not x0:
        raise CtrsqError("This run starts from no wealth, so start_wealth has nothing to rescale.")
    start = x0 if start_wealth is None else checks.number("start_wealth", start_wealth, above=0)
    wealth = start if wealth is None else checks.number("wealth", wealth)
    if wealth <= 0 and not problem.amounts:
        checks.number("wealth", wealth, least=0, above=0 if x0 else None)
    unit = start / x0 if x0 else 1.0
    x = torch.tensor([[wealth / unit, *held]], dtype=torch.float64)
    covered = policy.covers(t, x)
    if not covered:
        complaint = _complaint(policy, t, wealth, unit)
        if start_wealth is None and x0 == 1 and wealth >= REAL_MONEY:
            warn(
                f"{complaint} The run starts from a wealth of 1, so these weights assume that you "
                f"have neither gained nor lost since t=0. {REMEDY}"
            )
            start, x[0, 0] = wealth, 1.0
        else:
            hint = f" The run starts from a wealth of {start:,.10g}. {REMEDY}"
            far = start > 0 and wealth > 0 and not 1 / OTHER_UNIT < wealth / start < OTHER_UNIT
            warn(f"{complaint} The policy extrapolates: do not rely on these weights.{hint * far}")
    weights = action_at(policy, t, x[0].tolist())
    if not math.isfinite(sum(map(abs, weights)) * wealth):
        raise CtrsqError(f"A wealth of {wealth:g} is too large for its amounts to be numbers.")
    return {
        "format_version": ALLOCATION_FORMAT,
        "t": t,
        "wealth": wealth,
        "start_wealth": start,
        "covered": covered,
        "weights": dict(zip(names, weights, strict=True)),
        "amounts": {name: weight * wealth for name, weight in zip(names, weights, strict=True)},
    }


def _complaint(policy: Policy, t: float, wealth: float, unit: float) -> str:
    coverage = policy.coverage
    period = min(int(t / policy.problem.horizon * len(coverage.low)), len(coverage.low) - 1)
    low, high = (float(bound[period, 0]) * unit for bound in coverage)
    if low <= wealth <= high:  # so it is the budget that lies outside
        return "Training did not cover the budget on which it ended, so it may need to go on."
    known = f" ({low:,.6g} to {high:,.6g})" if low <= high else ""
    return f"A wealth of {wealth:,.10g} at t={t:g} lies outside what training covered{known}."
