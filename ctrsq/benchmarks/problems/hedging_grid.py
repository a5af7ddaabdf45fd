"""Hedging with costs under exponential utility, by backward induction over spot and position."""

import math

import torch
from torch import Tensor

from ctrsq.envs import Env, Hedging
from ctrsq.envs.hedging.markets import LogNormal
from ctrsq.references import Reference
from ctrsq.references.base import step_index
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.risk import Exponential, RiskMeasure
from ctrsq.rollout import State

SPOTS, POSITIONS, NODES = 601, 101, 15
REACH = 6.0  # standard deviations of the last log price


def solve_hedging(env: Env, risk: RiskMeasure) -> Reference | None:
    """For one call in a log-normal market with no drift or interest, from no position."""
    if not (isinstance(env, Hedging) and isinstance(risk, Exponential)):
        return None
    assert type(env.market) is LogNormal and not (env.mu or env.rate or env.position)
    reach = REACH * env.market.sigma * math.sqrt(env.horizon)
    spots = env.spot * torch.linspace(-reach, reach, SPOTS, dtype=torch.float64).exp()
    positions = torch.linspace(0, 1, POSITIONS, dtype=torch.float64)
    nodes, chances = normal_quadrature(NODES)
    moves = env.market.excess_return(nodes[:, None])[:, None] * spots

    def read(table: Tensor, spot: Tensor) -> Tensor:
        """The rows of `table` [SPOTS, POSITIONS] at any spots, linearly."""
        above = torch.searchsorted(spots, spot.contiguous()).clamp(1, SPOTS - 1)
        share = (spot - spots[above - 1]) / (spots[above] - spots[above - 1])
        return torch.lerp(table[above - 1], table[above], share[..., None])

    sure = -env.option.pay(spots)[:, None].expand(-1, POSITIONS)
    bands, fees = [], env.cost * spots[:, None] * positions
    for _ in range(env.steps):
        outcomes = read(sure, spots + moves) + moves[..., None] * positions
        held = -(chances.log()[:, None, None] - risk.alpha * outcomes).logsumexp(0) / risk.alpha
        buying = (held - fees).flip(1).cummax(1).values.flip(1) + fees
        sure = torch.maximum(buying, (held + fees).cummax(1).values - fees)
        bands.append(positions[torch.stack([held - fees, held + fees], 1).argmax(2)])

    def act(state: State) -> Tensor:
        band = bands[-1 - int(step_index(state.t[0], env.horizon, env.steps))]
        low, high = read(band, state.x[:, 0].double()).to(state.x).T
        return state.x[:, 1].clamp(low, high)[:, None]

    value = float(sure[SPOTS // 2, 0])
    return Reference(value, value, act, "backward induction")
