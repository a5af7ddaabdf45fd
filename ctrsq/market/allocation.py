"""What a portfolio policy holds at one time and wealth, in the user's own money."""

from typing import Any

import torch

from ctrsq import checks
from ctrsq.envs import Weights
from ctrsq.errors import CtrsqError, warn
from ctrsq.models import Policy

FORMAT_VERSION = 1
OTHER_UNIT = 5.0  # a wealth this many times off the starting one suggests another unit of money


def allocate(
    policy: Policy,
    holdings: list[str] | None,
    t: float = 0.0,
    wealth: float | None = None,
    start_wealth: float | None = None,
) -> dict[str, Any]:
    """Each holding's weight and amount, as plain data.

    `start_wealth` is what the policy's x0 stands for. It changes the unit of money, and with it
    the unit of any contribution and of an absolute risk aversion. `wealth` defaults to it.
    """
    problem = policy.problem
    if not isinstance(problem.actions, Weights) or len(problem.x0) != 1:
        raise CtrsqError(
            "allocate needs a run whose env is a portfolio or a market. For another env, use "
            "ctrsq.load(RUN).act(t, x)."
        )
    (x0,), t = problem.x0, checks.number("t", t)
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
    x = torch.tensor([[wealth / unit]], dtype=torch.float64)
    covered = not policy._coverage.outside(policy._state(t, x, 0.0), problem.horizon).any()
    if not covered:
        warn(_complaint(policy, t, wealth, start, unit))
    weights = policy.act(t, x)[0].tolist()
    names = holdings or [f"holding {i + 1}" for i in range(len(weights))]
    return {
        "format_version": FORMAT_VERSION,
        "t": t,
        "wealth": wealth,
        "start_wealth": start,
        "covered": covered,
        "weights": dict(zip(names, weights, strict=True)),
        "amounts": {name: weight * wealth for name, weight in zip(names, weights, strict=True)},
    }


def _complaint(policy: Policy, t: float, wealth: float, start: float, unit: float) -> str:
    coverage = policy._coverage
    period = min(int(t / policy.problem.horizon * len(coverage.low)), len(coverage.low) - 1)
    low, high = (float(bound[period, 0]) * unit for bound in coverage)
    text = (
        f"The policy extrapolates, so do not rely on these weights: a wealth of {wealth:,.10g} at "
        f"t={t:g} lies outside what training covered"
    )
    text += f" ({low:,.6g} to {high:,.6g})." if low <= high else "."
    if start and wealth > 0 and not 1 / OTHER_UNIT < wealth / start < OTHER_UNIT:
        text += (
            f" It starts from a wealth of {start:,.10g}. Add start_wealth=AMOUNT, your wealth at "
            "t=0, to use it in your own money, or train with env.x0=AMOUNT."
        )
    return text
