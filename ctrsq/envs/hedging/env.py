"""The seller of an option, who trades the stock against it."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Box
from ctrsq.envs.base import Env
from ctrsq.envs.hedging import payoffs
from ctrsq.envs.hedging.markets import Heston, LogNormal, MertonJumps
from ctrsq.envs.units import HIGH_COST, check_units
from ctrsq.errors import CtrsqError

Columns = dict[str, Tensor]  # a batch of states, by name

LONG_HORIZON = 7.0  # years, from which days were probably meant
MARKETS: dict[str, Any] = {"lognormal": LogNormal, "heston": Heston, "jumps": MertonJumps}
_OF_HESTON = ("long_sigma", "reversion", "vol_of_variance", "correlation")
_OF_MARKETS = (*_OF_HESTON, "jump_intensity", "jump_mean", "jump_std")
_OF_PAYOFFS = ("upper_strike", "barrier", "barrier_direction", "track")


class Hedging(Env):
    r"""The seller of an option, who trades the stock against it.

    The outcome is what trading gains, less its costs and the payoff, in money of the start. The
    premium is left out, so minus the objective is the price. For aₖ shares held over step k, at
    the prices Sₖ and with no interest:

    $$
    Z = \sum_k a_k (S_{k+1} - S_k) - \text{cost} \sum_k S_k |a_k - a_{k-1}|
    - \text{quantity} \cdot \text{payoff}
    $$

    The action is the number of shares to hold and, in Heston's market, of variance swaps. An
    argument that the chosen market or payoff does not use is refused.

    Args:
        payoff: "call", "put", "digital", "call_spread", "put_spread", "lookback", "asian" or
            "barrier". Or a function of the last price `[B]` and, with `track`, of a second `[B]`.
        spot: The stock's price at the start.
        strike: The strike.
        sigma: The volatility a year: under "heston" at the start, under "jumps" between jumps.
        cost: The share of each trade's value that is lost. Nothing is charged at maturity.
        horizon: The years to maturity.
        steps: The number of trades.
        market: "lognormal", "heston" or "jumps".
        quantity: The options that are sold. A negative number buys them.
        upper_strike: A spread's second strike, by default 5% above the first.
        barrier: The price that voids the call, by default 10% above the spot and the strike.
        barrier_direction: "up" or "down", the way in which the price must move to void the call.
            By default it is the way from the spot to the barrier.
        track: What a payoff function also gets: the path's "maximum", "minimum" or "average".
        position: The shares that are held at the start.
        min_position: The fewest shares to hold. None is no limit.
        max_position: The most shares to hold. None is no limit.
        mu: The stock's drift a year, by default `rate`.
        rate: The rate of interest a year.
        long_sigma: Under "heston", the volatility to which it reverts, by default `sigma`.
        reversion: Under "heston", the speed of that reversion, by default 1.
        vol_of_variance: Under "heston", the volatility of the variance, by default 2.
        correlation: Under "heston", that of the price and its variance, by default −0.7.
        variance_swap: Under "heston", whether a variance swap is a second hedge, as by default.
        jump_intensity: Under "jumps", the jumps a year, by default 2.
        jump_mean: Under "jumps", the mean jump in the log price, by default −0.05.
        jump_std: Under "jumps", its standard deviation, by default 0.05.

    Examples:
        The state has only what the market, the payoff and the costs call for.

        >>> Hedging(cost=0.005).schema.state_names
        ['spot', 'position', 'gains']
        >>> Hedging(market="heston", payoff="asian").schema.state_names
        ['spot', 'volatility', 'average', 'gains']
    """

    def __init__(
        self,
        payoff: str | Callable[..., Tensor] = "call",
        spot: float = 100.0,
        strike: float = 100.0,
        sigma: float = 0.2,
        cost: float = 0.0,
        horizon: float = 30 / 365,
        steps: int = 30,
        *,
        market: str = "lognormal",
        quantity: float = 1.0,
        upper_strike: float | None = None,
        barrier: float | None = None,
        barrier_direction: str | None = None,
        track: str | None = None,
        position: float = 0.0,
        min_position: float | None = None,
        max_position: float | None = None,
        mu: float | None = None,
        rate: float = 0.0,
        long_sigma: float | None = None,
        reversion: float | None = None,
        vol_of_variance: float | None = None,
        correlation: float | None = None,
        variance_swap: bool | None = None,
        jump_intensity: float | None = None,
        jump_mean: float | None = None,
        jump_std: float | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _ARGUMENTS}
        self.terms = {name: _plain(name, value) for name, value in given.items()}
        self.spot, strike = (
            checks.number("spot", spot, above=0),
            checks.number("strike", strike, above=0),
        )
        sigma, self.cost = (
            checks.number("sigma", sigma, above=0),
            checks.number("cost", cost, least=0),
        )
        if self.cost >= 1:
            raise CtrsqError(f"cost is a share, such as 0.005 for 0.5%, and cannot be {cost:g}.")
        self.quantity, self.rate = checks.number("quantity", quantity), checks.number("rate", rate)
        self.mu = self.rate if mu is None else checks.number("mu", mu)
        self.position = checks.number("position", position)
        horizon = checks.number("horizon", horizon, above=0)
        self.dt = horizon / checks.count("steps", steps, most=checks.MAX_STEPS)
        check_units(self.terms, cost=HIGH_COST, horizon=LONG_HORIZON)

        kind = MARKETS[checks.choice("market", market, MARKETS)]
        grid = (self.dt, int(steps)) if kind is Heston else (self.dt,)
        self.market = kind(sigma, *grid, **self._options(f"market={market}", kind, _OF_MARKETS))
        if callable(payoff):
            options = self._options("a payoff of your own", payoffs.own, _OF_PAYOFFS)
            self.option = payoffs.own(payoff, self.spot, **options)
        else:
            make = payoffs.NAMED[checks.choice("payoff", payoff, payoffs.NAMED)]
            options = self._options(f"payoff={payoff}", make, _OF_PAYOFFS)
            self.option = make(self.spot, strike, **options)
            self.terms["barrier_direction"] = self.option.direction
        if not isinstance(variance_swap, bool | None) or (variance_swap and kind is not Heston):
            raise CtrsqError("variance_swap must be true or false, and true needs market=heston.")
        self.swap = kind is Heston and variance_swap is not False

        hedges = ["position", "swap_position"][: 1 + self.swap]
        start = {"spot": self.spot} | ({"volatility": sigma} if kind is Heston else {})
        if statistic := self.option.statistic:
            start[statistic.name] = statistic.start
        if self.cost:  # otherwise what is held now does not matter
            start["position"] = self.position
            start |= {"swap_position": 0.0, "realized_variance": 0.0} if self.swap else {}
        self._names = [*start, "gains"]
        super().__init__(
            [*start.values(), 0.0],
            horizon,
            steps,
            actions=_positions(min_position, max_position, len(hedges)),
            noises=self.market.noises,
            held=[self._names.index(name) for name in hedges] if self.cost else None,
            state_names=self._names,
            action_names=hedges,
        )

    def arguments(self) -> dict[str, Any] | None:
        return None if callable(self.terms["payoff"]) else dict(self.terms)

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        now = self.columns(x)
        later = now | {"position": a[:, 0], "swap_position": a[:, -1]}
        gains = now["gains"] - self.costs(t, x, a) if self.cost else now["gains"]
        if isinstance(self.market, Heston):
            excess, variance, accrued = self.market.step(now["volatility"] ** 2, z)
            later["volatility"] = variance.clamp(min=1e-20).sqrt()
            later["realized_variance"] = now.get("realized_variance", 0) + accrued
            if self.swap:
                change = accrued + self.variance_left(t + dt, later) - self.variance_left(t, now)
                gains = gains + a[:, 1] * change * math.exp(-self.rate * self.horizon)
        else:
            excess = self.market.excess_return(z)
        premium = math.expm1((self.mu - self.rate) * self.dt)
        stake = a[:, 0] * now["spot"] * torch.exp(-self.rate * t)
        later["gains"] = gains + stake * (excess * (1 + premium) + premium)
        later["spot"] = now["spot"] * (1 + excess) * math.exp(self.mu * self.dt)
        if statistic := self.option.statistic:
            count = (t / dt).round() + 1
            later[statistic.name] = statistic.update(now[statistic.name], later["spot"], count)
        return torch.stack([later[name] for name in self._names], 1)

    def terminal_reward(self, x: Tensor) -> Tensor:
        now = self.columns(x)
        path = [self.statistic(now)] if self.option.statistic else []
        owed = self.option.pay(now["spot"], *path)
        return now["gains"] - self.quantity * math.exp(-self.rate * self.horizon) * owed

    def columns(self, x: Tensor) -> Columns:
        return dict(zip(self._names, x.unbind(-1), strict=True))

    def costs(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """What moving to the positions `a` costs, in money of the start."""
        if not self.cost:
            return torch.zeros_like(t)
        now = self.columns(x)
        traded = (a[:, 0] - now["position"]).abs() * now["spot"] * torch.exp(-self.rate * t)
        if self.swap:
            worth = now["realized_variance"] + self.variance_left(t, now)
            worth = worth * math.exp(-self.rate * self.horizon)
            traded = traded + (a[:, 1] - now["swap_position"]).abs() * worth
        return self.cost * traded

    def variance_left(self, t: Tensor, now: Columns) -> Tensor:
        """The variance of the log return that is expected until maturity."""
        state = [now["volatility"] ** 2] if "volatility" in self._names else []
        return self.market.variance_left((self.horizon - t).clamp(min=0), *state)

    def statistic(self, now: Columns) -> Tensor:
        """The payoff's statistic, with the present price counted; for want of one, that price."""
        return now[self.option.statistic.name if self.option.statistic else "spot"]

    def _options(self, choice: str, taker: Any, names: tuple[str, ...]) -> dict[str, Any]:
        """Those of `names` that were set. One that `taker` has no use for is refused."""
        options = {name: self.terms[name] for name in names if self.terms[name] is not None}
        for name in options:
            if name not in inspect.signature(taker).parameters:
                raise CtrsqError(f"{name} is set, but {choice} does not use it.")
        return options


_ARGUMENTS = list(inspect.signature(Hedging).parameters)


def _plain(name: str, value: Any) -> Any:
    """A NumPy or torch number as Python's own, which a run can store."""
    return checks.number(name, value) if hasattr(value, "dtype") else value


def _positions(least: float | None, most: float | None, hedges: int) -> Box:
    low = -math.inf if least is None else checks.number("min_position", least)
    high = math.inf if most is None else checks.number("max_position", most, above=low)
    return Box([low, -math.inf][:hedges], [high, math.inf][:hedges])
