"""The hedges of the textbook, each a function of t [B] and x [B, d]. They trade the stock alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ctrsq.envs.hedging.env import Hedging
from ctrsq.envs.hedging.payoffs import Outlook


def no_hedge(env: Hedging, t: Tensor, x: Tensor) -> Tensor:
    """Keep the starting position."""
    return _action(env, torch.full_like(t, env.position))


def delta_hedge(env: Hedging, t: Tensor, x: Tensor) -> Tensor:
    return _action(env, greeks(env, t, x)[0].to(x))


def whalley_wilmott(env: Hedging, aversion: float, t: Tensor, x: Tensor) -> Tensor:
    """Trade to the nearest edge of the band delta ± (3·cost·S·Γ²/2α)^⅓ (1997)."""
    now, (delta, gamma) = env.columns(x), greeks(env, t, x)
    width = (1.5 * env.cost * now["spot"] * gamma**2 * (env.rate * t).exp() / aversion) ** (1 / 3)
    return _action(env, now["position"].clamp((delta - width).to(x), (delta + width).to(x)))


def greeks(env: Hedging, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Black and Scholes's delta and gamma, at the variance that the market expects from here."""
    expected, t, now = env.option.expected, t.double(), env.columns(x.double())
    assert expected is not None
    left, spot = (env.horizon - t).clamp(min=1e-3 * env.dt), now["spot"].clamp(min=1e-9 * env.spot)
    variance = env.variance_left(t, now).clamp(min=1e-12)
    steps_left = (left / env.dt).round().clamp(min=1)
    outlook = Outlook(spot, env.statistic(t, now), variance, env.rate * left, steps_left, env.steps)
    factor = (env.option.bump * variance.sqrt()).exp()
    prices = spot / factor, spot, spot * factor
    down, here, up = (expected(outlook._replace(spot=price)) for price in prices)
    span, scale = prices[2] - prices[0], env.quantity * (-outlook.growth).exp()
    bend = (up - here) / (prices[2] - spot) - (here - down) / (spot - prices[0])
    return scale * (up - down) / span, scale * 2 * bend / span


def _action(env: Hedging, shares: Tensor) -> Tensor:
    return env.actions.clamp(pad(shares[:, None], (0, env.actions.size - 1)))
