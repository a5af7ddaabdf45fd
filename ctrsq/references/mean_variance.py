"""Mean-variance with unlimited weights, in discrete time and in closed form.

With φ quadratic, the best policy for a budget b steers final wealth toward the target b + 1/α in
mean square. The amounts that it holds are affine in wealth, so its mean is affine in the target,
and b* = E X_T is a linear equation. The result is exact for any number of assets, with or without
cash and contributions. The same moment recursion scores any other affine policy exactly.
"""

from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from ctrsq.envs import Env, Portfolio
from ctrsq.envs.constant import Constant
from ctrsq.references.base import Reference, behaves_as, is_plain_portfolio, step_index
from ctrsq.risk import MeanVariance, RiskMeasure
from ctrsq.rollout import Actor, State, time_grid

_PROBES = (-9.1, -2.3, -0.7, -0.11, 0.05, 0.23, 0.52, 0.81, 1.07, 1.6, 3.1, 12.7)


class Amounts(NamedTuple):
    """The money in each holding but the last is slope·wealth + intercept, both [steps, n − 1]."""

    slope: Tensor
    intercept: Tensor


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not (_is_unlimited(env) and behaves_as(risk, MeanVariance)):
        return None
    unit = abs(env.x0[0]) + 1 / risk.alpha
    base, _ = moments(env, _steer(env, 0.0))
    response = (moments(env, _steer(env, unit))[0] - base) / unit
    if not response < 1 - 1e-10:  # so large an edge that float64 cannot resolve the target
        return None
    amounts = _steer(env, (base + 1 / risk.alpha) / (1 - response))
    mean, variance = moments(env, amounts)
    value = mean - risk.alpha / 2 * variance
    return Reference(value, mean, _actor(env, amounts), "closed form (mean-variance)")


def exact_objective(env: Env, risk: RiskMeasure, actor: Actor) -> float | None:
    """The actor's objective, if the problem is this module's and its amounts prove affine."""
    if not (_is_unlimited(env) and behaves_as(risk, MeanVariance)):
        return None
    unit = env.x0[0] + abs(env.contribution) * env.horizon + 1 / risk.alpha
    wealth = unit * torch.tensor(_PROBES, dtype=torch.float64)
    parts = []
    for times in time_grid(env.horizon, env.steps)[:-1].split(512):
        held = _probe(actor, times, wealth)
        slope = (held[:, -1] - held[:, 0]) / (wealth[-1] - wealth[0])
        intercept = held[:, 0] - slope * wealth[0]
        misfit = held - slope[:, None] * wealth[:, None] - intercept[:, None]
        if not misfit.abs().max() <= 2e-6 * held.abs().max():
            return None
        parts.append((slope, intercept))
    mean, variance = moments(env, Amounts(*map(torch.cat, zip(*parts, strict=True))))
    return mean - risk.alpha / 2 * variance


def moments(env: Portfolio, amounts: Amounts) -> tuple[float, float]:
    """The exact mean and variance of final wealth."""
    dt = env.horizon / env.steps
    returns, loadings = env.returns.value * dt, env.loadings.value * dt**0.5
    edge, exposure = returns[:-1] - returns[-1], loadings[:-1] - loadings[-1]
    intercept = amounts.intercept.clone()
    intercept[0] *= env.x0[0] != 0  # weights of no wealth hold nothing
    # One step is X ← X·(growth + scaled·z) + (inflow + fixed·z).
    growth = 1 + returns[-1] + amounts.slope @ edge
    inflow = env.contribution * dt + intercept @ edge
    scaled, fixed = loadings[-1] + amounts.slope @ exposure, intercept @ exposure
    products = [(a * b).sum(-1) for a, b in ((scaled, scaled), (scaled, fixed), (fixed, fixed))]
    mean, variance = env.x0[0], 0.0
    for g, c, ss, sf, ff in torch.stack([growth, inflow, *products], -1).tolist():
        variance = (g * g + ss) * variance + (ss * mean + 2 * sf) * mean + ff
        mean = g * mean + c
    return mean, variance


def _is_unlimited(env: Env) -> TypeGuard[Portfolio]:
    return is_plain_portfolio(env) and env.actions.unlimited


def _steer(env: Portfolio, target: float) -> Amounts:
    """The policy that minimises E (X_T − target)²."""
    dt = env.horizon / env.steps
    gross = torch.cat([1 + env.returns.value[:, None] * dt, env.loadings.value * dt**0.5], 1)
    last, excess = gross[-1], gross[:-1] - gross[-1]  # each row is a return's [mean, loadings]
    hedge, tilt = torch.linalg.solve(
        excess @ excess.T, torch.stack([excess @ last, excess[:, 0]], 1)
    ).T
    hedged = last - hedge @ excess
    shrink = float(hedged[0] / (hedged @ hedged))
    aims = []  # the wealth to aim for at the end of each step, before its contribution
    for _ in range(env.steps):
        aims.append(target - env.contribution * dt)
        target = aims[-1] * shrink
    return Amounts(-hedge.expand(env.steps, -1), torch.outer(tilt.new_tensor(aims[::-1]), tilt))


def _actor(env: Portfolio, amounts: Amounts) -> Actor:
    slope, intercept = Constant(amounts.slope[0]), Constant(amounts.intercept)

    def act(state: State) -> Tensor:
        x, step = state.x, step_index(state.t, env.horizon, env.steps)
        free = slope.like(x) + torch.where(x == 0, 0.0, intercept.like(x)[step] / x)
        return torch.cat([free, 1 - free.sum(-1, keepdim=True)], -1)

    return act


@torch.no_grad()
def _probe(actor: Actor, times: Tensor, wealth: Tensor) -> Tensor:
    """The actor's amounts [times, wealth, n − 1]."""
    t, x = torch.cartesian_prod(times, wealth).T.contiguous()
    weights = actor(State(t, x[:, None], torch.zeros_like(t), torch.ones_like(t)))
    return (weights[:, :-1] * x[:, None]).unflatten(0, (len(times), len(wealth)))
