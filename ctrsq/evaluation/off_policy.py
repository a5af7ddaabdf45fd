"""A policy's value from episodes of another policy, with a standard error.

The learned J and q are only a first guess. The held-out episodes correct both by a low polynomial
in time, state and action, chosen so that the policy-evaluation conditions hold on them. That is a
linear system, with one row for each term of the polynomial, so the corrected J(0, x₀) has the
sandwich error of a method of moments. It needs no dynamics and no density of the behaviour.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.transitions import Transitions
from ctrsq.models import QFunction, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

_CHUNK = 10_000  # steps
_CROSSED = 4  # the most state components whose products are all used


class Estimate(NamedTuple):
    value: float
    se: float


class _Terms(NamedTuple):
    """The corrected increment is delta + slopes·coefficients."""

    tests: Tensor  # [K, B, F]
    slopes: Tensor  # [K, B, F]
    delta: Tensor  # [K, B]


@torch.no_grad()
def estimate_value(
    value: ValueFunction,
    q: QFunction,
    risk: RiskMeasure,
    start: State,
    steps: Transitions,
    episode: Tensor,
) -> Estimate:
    """The objective of q's greedy policy from `start` [1], at that start's budget.

    `episode` [B] numbers the episode of which each column of `steps` is a piece.
    """
    parts = steps.split(min(len(episode), math.ceil(steps.dt.numel() / _CHUNK)))
    systems = []
    for part in parts:
        tests, slopes, delta = (each.flatten(0, 1) for each in _terms(value, q, part))
        systems.append(tests.T @ torch.cat([tests, slopes, delta[:, None]], 1))
    total = torch.stack(systems).sum(0)
    gram, matrix, moments = total.split(len(total), 1)
    basis = _independent(gram)
    inverse = basis @ torch.linalg.pinv(basis.T @ matrix @ basis, rtol=1e-9) @ basis.T
    coefficients = -inverse @ moments[:, 0]

    guess, unit = value(start)
    at_start = _value_terms(q.scales, start)[0] * unit
    at_start = torch.nn.functional.pad(at_start, (0, len(total) - len(at_start)))
    expected = guess.double() + at_start @ coefficients
    weights = at_start @ inverse
    shares = torch.cat(
        [
            ((tests @ weights) * (delta + slopes @ coefficients)).sum(0)
            for tests, slopes, delta in (_terms(value, q, part) for part in parts)
        ]
    )
    error = shares.new_zeros(int(episode.max()) + 1).index_add(0, episode, shares).norm()
    budget = -start.net_reward.double()
    objective = risk.certainty(expected, budget, start.x.new_ones(1).double())
    return Estimate(
        objective.item(), (error / (1 if risk.has_budget else risk.slope(objective))).item()
    )


def _terms(value: ValueFunction, q: QFunction, steps: Transitions) -> _Terms:
    scales, states, later, dt = q.scales, steps.states, steps.successors.at((0, 0)), steps.dt
    (now, unit), (then, later_unit) = value(states), value(later)
    values, action = q(states), steps.actions[0]
    delta = (then - now) / unit - values.advantage(action) * dt
    away = (action - values.mode) * scales.lever(states) / scales.action_unit
    away = away[..., : scales.problem.actions.dimension].double()
    of_value, of_q = _value_terms(scales, states), _q_terms(scales, states, away)
    growth = torch.as_tensor(later_unit / unit)[..., None]
    change = growth * _value_terms(scales, later) - of_value
    weight = scales.typicality(states) ** 2 * (dt > 0)  # outlying states are the noisiest
    tests = torch.cat([of_value, of_q], -1) * weight[..., None]
    return _Terms(tests, torch.cat([change, -of_q * dt[..., None]], -1), delta.double())


def _value_terms(scales: Scales, states: State) -> Tensor:
    """Quadratic in the state and in time, and zero at the horizon."""
    z, left = scales.standardize(states).movedim(0, -1).double(), scales.time_left(states).double()
    squares = _products(z, z) if z.shape[-1] <= _CROSSED else z**2
    of_state = torch.cat([torch.ones_like(z[..., :1]), z, squares], -1)
    return _products(torch.stack([left, left**2], -1), of_state)


def _q_terms(scales: Scales, states: State, away: Tensor) -> Tensor:
    """Zero at the policy's action, with a slope that is linear in state and time."""
    z, left = scales.standardize(states).movedim(0, -1).double(), scales.time_left(states).double()
    of_time = torch.stack([torch.ones_like(left), left], -1)
    slopes = _products(torch.cat([of_time, z], -1), away)
    return torch.cat([slopes, _products(of_time, away**2)], -1)


def _products(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None] * second[..., None, :]).flatten(-2)


def _independent(gram: Tensor) -> Tensor:
    """Orthonormal combinations [F, rank] of the terms, some of which repeat others on this data."""
    scale = gram.diagonal().clamp(min=1e-30).rsqrt()
    sizes, directions = torch.linalg.eigh(gram * scale * scale[:, None])
    kept = sizes > 1e-8 * sizes[-1]
    return scale[:, None] * directions[:, kept] * sizes[kept].rsqrt()
