"""A retiree's withdrawal and holdings for this year, in their own money."""

from typing import Any

import torch

from ctrsq import checks
from ctrsq.envs.retirement.limits import WithdrawalLimits
from ctrsq.errors import CtrsqError, warn
from ctrsq.models import Policy
from ctrsq.runs.asking import action_at
from ctrsq.storage import FORMAT_VERSION

OTHER_UNIT = 20.0  # a wealth this many times the run's own suggests another unit of money


def is_retirement(policy: Policy) -> bool:
    return isinstance(policy.problem.schema.limits, WithdrawalLimits)


def whole_year(policy: Policy, t: float) -> float:
    last = policy.problem.steps - 1
    if (year := checks.number("t", t)) not in range(last + 1):
        raise CtrsqError(f"t is the whole years since the start, from 0 to {last}, not {year:g}.")
    return year


def withdraw(
    policy: Policy, t: float = 0, wealth: float | None = None, start_wealth: float | None = None
) -> dict[str, Any]:
    """Plain data. `wealth` is before this year's inflow and withdrawal, and the amounts are after.

    `start_wealth` is what the run's x0 stands for, and rescales all its amounts of money.
    """
    problem, limits = policy.problem, policy.problem.schema.limits
    assert isinstance(limits, WithdrawalLimits)
    (x0,), last = problem.x0, problem.steps - 1
    year = whole_year(policy, t)
    if start_wealth is not None and not x0:
        raise CtrsqError("This run starts from no wealth, so start_wealth has nothing to rescale.")
    start = x0 if start_wealth is None else checks.number("start_wealth", start_wealth, above=0)
    if wealth is None and year:
        warn(f"Wealth is taken as at the start, {start:,.10g}. Give today's with wealth=AMOUNT.")
    wealth = start if wealth is None else checks.number("wealth", wealth)
    unit = start / x0 if x0 else 1.0
    if wealth / unit > OTHER_UNIT * max(x0 + sum(limits.inflow), sum(limits.ceiling)):
        raise CtrsqError(
            f"wealth is {wealth:,.10g}, but the plan starts from {start:,.10g} and withdraws at "
            f"most {unit * limits.ceiling[-1]:,.10g} a year, so the two are in different units. "
            "Add start_wealth=AMOUNT, your wealth at t=0, or train with your own amounts."
        )
    x = torch.tensor([[wealth / unit]], dtype=torch.float64)
    covered = policy.covers(year, x)
    if not covered:
        warn(
            f"A wealth of {wealth:,.10g} at t={year:g} lies outside what training covered. The "
            "policy extrapolates: train again from today's wealth, for the years that are left."
        )
    withdrawal, *weights = action_at(policy, year, x[0].tolist())
    withdrawal, inflow = unit * withdrawal, unit * limits.inflow[int(year)]
    left, names = wealth + inflow - withdrawal, problem.schema.action_labels(1 + len(weights))[1:]
    shares = dict(zip(names, weights, strict=True))
    return {
        "format_version": FORMAT_VERSION,
        "t": year,
        "wealth": wealth,
        "start_wealth": start,
        "covered": covered,
        "inflow": inflow,
        "withdrawal": withdrawal,
        "left": left,
        "is_last": year == last,
        "weights": shares,
        "amounts": {name: share * max(left, 0.0) for name, share in shares.items()},
    }
