"""Two holdings with proportional costs, under power or log utility, by backward induction.

Wealth factors out, which leaves a certainty equivalent v(t, w) for one of wealth with the weight w
in the first holding. The best policy trades to the nearer edge of a band (Davis and Norman, 1990).
The error is the change on halving the grid of weights.
"""

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env, Portfolio
from ctrsq.envs.constant import Constant
from ctrsq.references.base import Reference, behaves_as, is_portfolio, step_index
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.risk import Power, RiskMeasure
from ctrsq.rollout import State

_POINTS = 1001  # weights
_NODES = 15, 9  # of the quadrature in each noise, for one noise and for two
_MOST_STEPS = 1000


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not (is_portfolio(env) and behaves_as(risk, Power) and env.cost) or env.contribution:
        return None
    if env.actions.size > 2 or not env.actions.bounded or env.steps > _MOST_STEPS:
        return None
    coarse, fine = (_induct(env, risk, points) for points in (_POINTS // 2 + 1, _POINTS))
    if coarse is None or fine is None:
        return None
    value, edges = fine[0], Constant(fine[1])

    def policy(state: State) -> Tensor:
        band = edges.like(state.x)[step_index(state.t, env.horizon, env.steps)]
        weight = state.x[:, 1].clamp(band[:, 0], band[:, 1])
        return torch.stack([weight, 1 - weight], -1)

    method = "backward induction over the weight"
    return Reference(value, 0.0, policy, method, error=abs(value - coarse[0]))


def _induct(env: Portfolio, risk: Power, points: int) -> tuple[float, Tensor] | None:
    """The optimum and each step's band [steps, 2], or None where a step can ruin the investor."""
    assert env.cost
    dt, cost, noises = env.horizon / env.steps, sum(env.cost), len(env.mu)
    nodes, chances = normal_quadrature(_NODES[noises - 1])
    z = torch.cartesian_prod(*[nodes] * noises).view(-1, noises)
    chances = torch.cartesian_prod(*[chances] * noises).view(-1, noises).prod(1)
    first, second = (1 + env.returns.value * dt + z @ env.loadings.value.T * dt**0.5).T
    grid = torch.linspace(env.actions.low[0], env.actions.high[0], points, dtype=torch.float64)
    growth = grid[:, None] * first + (1 - grid[:, None]) * second
    if growth.min() <= 0:
        return None
    drifted = grid[:, None] * first / growth
    bands: list[Tensor] = []

    def worth(present: Tensor, held: Tensor) -> Tensor:
        """Of trading from `present` into the latest band, given the worth of each weight `held`."""
        target = present.clamp(*bands[-1])
        kept = 1 - cost * (target - present).abs()
        return kept * torch.as_tensor(np.interp(target, grid, held))

    later = torch.ones_like(growth)
    for _ in range(env.steps):
        held = risk.certainty(risk.utility(growth * later) @ chances, grid, grid)
        # An edge is where the slope of log(held) is ±cost. It shifts by cost² with the distance.
        bands.append(grid[[(held.log() - side * cost * grid).argmax() for side in (1, -1)],])
        later = worth(drifted, held)
    value = env.x0[0] * float(worth(grid.new_tensor(env.x0[1]), held))
    return value, torch.stack(bands[::-1])
