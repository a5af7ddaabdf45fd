"""What an option pays, and what Black and Scholes's model expects it to pay.

The expectations serve the delta hedge and Whalley and Wilmott's band. The learner never sees them.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn

# Watching a price once a step is like watching it always, with the level moved by this many of a
# step's deviations (Broadie, Glasserman and Kou 1997).
_DISCRETE = 0.5826
_SPACING = 0.25  # of the nodes that integrate a user's payoff, in deviations


class Statistic(NamedTuple):
    """What a payoff remembers of the path. `update` takes it, a price and how many came before."""

    name: str
    start: float
    update: Callable[[Tensor, Tensor, Tensor], Tensor]


class Remainder(NamedTuple):
    """What remains of an option's life. Each tensor is [B]."""

    spot: Tensor
    statistic: Tensor  # of the path up to and including `spot`
    variance: Tensor  # of the log return until maturity
    growth: Tensor  # rate × time until maturity
    steps_left: Tensor
    steps: int

    @property
    def forward(self) -> Tensor:
        return self.spot * self.growth.exp()

    @property
    def shift(self) -> Tensor:
        return (_DISCRETE * (self.variance / self.steps_left).sqrt()).exp()


class OptionPayoff(NamedTuple):
    pay: Callable[..., Tensor]  # of the last price and, if there is one, the statistic
    expected: Callable[[Remainder], Tensor] | None
    statistic: Statistic | None = None
    bump: float = 0.01  # in deviations, for differences of `expected`
    direction: str | None = None  # of a barrier

    @property
    def exact(self) -> bool:
        """Whether `expected` is a closed form with no approximation."""
        return self.statistic is None and self.bump != _SPACING


def running(name: str, spot: float) -> Statistic:
    """Over the prices at the start and at the end of each step."""
    updates = {
        "maximum": lambda most, price, _: torch.maximum(most, price),
        "minimum": lambda least, price, _: torch.minimum(least, price),
        "average": lambda mean, price, count: mean + (price - mean) / (count + 1),
    }
    return Statistic(name, spot, updates[checks.choice("track", name, updates)])


def call(spot: float, strike: float) -> OptionPayoff:
    return OptionPayoff(
        lambda s: (s - strike).relu(), lambda o: _call(o.forward, strike, o.variance)
    )


def put(spot: float, strike: float) -> OptionPayoff:
    return OptionPayoff(
        lambda s: (strike - s).relu(),
        lambda o: _call(o.forward, strike, o.variance) + strike - o.forward,
    )


def digital(spot: float, strike: float) -> OptionPayoff:
    """1 if the price ends above the strike."""
    return OptionPayoff(
        lambda s: (s > strike).to(s), lambda o: _above(o.forward, strike, o.variance)
    )


def call_spread(spot: float, strike: float, upper_strike: float | None = None) -> OptionPayoff:
    upper = 1.05 * strike if upper_strike is None else upper_strike
    upper = checks.number("upper_strike", upper, above=strike)
    return OptionPayoff(
        lambda s: s.clamp(strike, upper) - strike,
        lambda o: _call(o.forward, strike, o.variance) - _call(o.forward, upper, o.variance),
    )


def put_spread(spot: float, strike: float, upper_strike: float | None = None) -> OptionPayoff:
    pay, expected, *_ = call_spread(spot, strike, upper_strike)
    assert expected is not None
    width = float(pay(torch.tensor(torch.inf, dtype=torch.float64)))
    return OptionPayoff(lambda s: width - pay(s), lambda o: width - expected(o))


def lookback(spot: float, strike: float) -> OptionPayoff:
    """A call on the highest price."""

    def expected(o: Remainder) -> Tensor:
        level, deviation = o.statistic.clamp(min=strike), o.variance.sqrt()
        power = 2 * o.growth / o.variance
        power = torch.where(power.abs() < 1e-4, 1e-4, power)  # the formula has a limit at 0
        forward, moved = o.spot * (power * o.variance / 2).exp(), level * o.shift
        d = (forward / moved).log() / deviation + deviation / 2
        mirrored = ((moved / o.spot) ** power * ndtr(d - power * deviation)).nan_to_num(0.0, 0.0)
        beyond = _call(forward, moved, o.variance) + (forward * ndtr(d) - o.spot * mirrored) / power
        return level - strike + beyond / o.shift

    return OptionPayoff(lambda s, most: (most - strike).relu(), expected, running("maximum", spot))


def asian(spot: float, strike: float) -> OptionPayoff:
    """A call on the average price. The part still to come is taken to be log-normal."""

    def expected(o: Remainder) -> Tensor:
        n, share = o.steps_left, o.steps_left / (o.steps + 1)
        forward = share * o.spot * (o.growth * (n + 1) / (2 * n)).exp()
        missing = strike - (1 - share) * o.statistic
        variance = o.variance * (n + 1) * (2 * n + 1) / (6 * n**2)
        return _call(forward, missing.clamp(min=1e-12 * strike), variance) + (-missing).relu()

    return OptionPayoff(lambda s, mean: (mean - strike).relu(), expected, running("average", spot))


def knock_out(
    spot: float, strike: float, barrier: float | None = None, barrier_direction: str | None = None
) -> OptionPayoff:
    """A call that is void once a step ends at or past the barrier, be it above or below."""
    usual = 0.9 * min(spot, strike) if barrier_direction == "down" else 1.1 * max(spot, strike)
    level = checks.number("barrier", usual if barrier is None else barrier, above=0)
    up = level > spot
    direction = "up" if up else "down"
    asked = direction if barrier_direction is None else barrier_direction
    if checks.choice("barrier_direction", asked, ("up", "down")) != direction or level == spot:
        raise CtrsqError(
            f"The spot, {spot:g}, is at or past the barrier, {level:g}, so the {asked}-and-out "
            "call is void already. Check spot, barrier and barrier_direction."
        )
    if up and level <= strike:
        raise CtrsqError(
            f"barrier is {level:g}, so the option could never pay. It must lie below the spot, or "
            "above both the spot and the strike."
        )
    if barrier_direction is None:
        taken = f"The call is taken as {direction}-and-out, with its barrier at {level:g}."
        if up or level <= strike:
            logging.getLogger("ctrsq").info(taken)
        else:  # between the strike and the spot, where an up-and-out call's is once it has been hit
            warn(f"{taken} An up-and-out call would be void already. Set barrier_direction.")

    def expected(o: Remainder) -> Tensor:
        moved = level * o.shift ** (1 if up else -1)
        cut = moved.clamp(min=strike)

        def inside(forward: Tensor) -> Tensor:
            """The call, counted only where it ends on the near side of the barrier."""
            upper = _call(forward, cut, o.variance)
            upper = upper + (cut - strike) * _above(forward, cut, o.variance)
            return _call(forward, strike, o.variance) - upper if up else upper

        ratio = moved / o.spot
        mirrored = ratio ** (2 * o.growth / o.variance - 1) * inside(o.forward * ratio**2)
        return o.statistic * (inside(o.forward) - mirrored.nan_to_num(0.0, 0.0, 0.0))

    alive = Statistic("alive", 1.0, lambda was, s, _: was * (s < level if up else s > level))
    return OptionPayoff(
        lambda s, alive: alive * (s - strike).relu(), expected, alive, direction=direction
    )


def own(function: Callable[..., Tensor], spot: float, track: str | None = None) -> OptionPayoff:
    """A user's function of the last price and, with `track`, of that statistic."""

    def pay(*arguments: Tensor) -> Tensor:
        paid = function(*arguments)
        if not isinstance(paid, Tensor) or paid.shape != arguments[0].shape:
            raise CtrsqError("payoff must return a tensor with one amount for each price.")
        return paid.to(arguments[0].dtype)

    def expected(o: Remainder) -> Tensor:
        z = torch.arange(-4.5, 4.6, _SPACING, dtype=o.spot.dtype, device=o.spot.device)[:, None]
        prices = o.forward * (o.variance.sqrt() * z - o.variance / 2).exp()
        return (pay(prices.flatten()).view_as(prices) * torch.softmax(-(z**2) / 2, 0)).sum(0)

    if track is not None:
        return OptionPayoff(pay, None, running(track, spot))
    return OptionPayoff(pay, expected, bump=_SPACING)


NAMED: dict[str, Callable[..., OptionPayoff]] = {
    "call": call,
    "put": put,
    "digital": digital,
    "call_spread": call_spread,
    "put_spread": put_spread,
    "lookback": lookback,
    "asian": asian,
    "barrier": knock_out,
}


def _above(forward: Tensor, strike: Tensor | float, variance: Tensor) -> Tensor:
    return ndtr(((forward / strike).log() - variance / 2) / variance.sqrt())


def _call(forward: Tensor, strike: Tensor | float, variance: Tensor) -> Tensor:
    d = ((forward / strike).log() + variance / 2) / variance.sqrt()
    return forward * ndtr(d) - strike * ndtr(d - variance.sqrt())
