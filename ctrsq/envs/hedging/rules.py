"""The hedges of the textbook, each a function of t [B] and x [B, d]. They trade the stock alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctrsq.envs.hedging.env import Hedging
from ctrsq.envs.hedging.payoffs import Remainder


def no_hedge(env: Hedging, t: Tensor, x: Tensor) -> Tensor:
    """Keep the starting position."""
    return _action(env, torch.full_like(t, env.position))


def delta_hedge(env: Hedging, t: Tensor, x: Tensor) -> Tensor:
    return _action(env, greeks(env, t, x)[0].to(x))


def whalley_wilmott(env: Hedging, aversion: float, t: Tensor, x: Tensor) -> Tensor:
    """Trade to the nearest edge of the band."""
    return _action(env, env.columns(x)["position"].clamp(*band(env, aversion, t, x)))


def band(env: Hedging, aversion: float, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Whalley and Wilmott's edges (1997), delta ± (3·cost·S·Γ²/2α)^⅓."""
    delta, gamma = greeks(env, t, x)
    width = (1.5 * env.cost * x[:, 0] * gamma**2 * (env.rate * t).exp() / aversion) ** (1 / 3)
    return (delta - width).to(x), (delta + width).to(x)


def greeks(env: Hedging, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Delta and gamma, by differences."""
    now = outlook(env, t, x)
    factor = (env.option.bump * now.variance.sqrt()).exp()
    low, spot, high = prices = now.spot / factor, now.spot, now.spot * factor
    down, here, up = (value(env, now._replace(spot=price)) for price in prices)
    bend = (up - here) / (high - spot) - (here - down) / (spot - low)
    return (up - down) / (high - low), 2 * bend / (high - low)


def value(env: Hedging, now: Remainder) -> Tensor:
    """What Black and Scholes would pay for the options."""
    assert env.option.expected is not None
    return env.quantity * (-now.growth).exp() * env.option.expected(now)


def outlook(env: Hedging, t: Tensor, x: Tensor) -> Remainder:
    """In float64, with the variance that the env's market expects from here."""
    t, now = t.double(), env.columns(x.double())
    left, spot = (env.horizon - t).clamp(min=1e-3 * env.dt), now["spot"].clamp(min=1e-9 * env.spot)
    variance = env.variance_left(t, now).clamp(min=1e-12)
    steps_left = (left / env.dt).round().clamp(min=1)
    return Remainder(spot, env.statistic(now), variance, env.rate * left, steps_left, env.steps)


def _action(env: Hedging, shares: Tensor) -> Tensor:
    return env.actions.clamp(pad(shares[:, None], (0, env.actions.size - 1)))
