"""A policy's value from episodes of another policy, with a standard error.

The learned J and q are only a first guess. The held-out episodes correct both by a few functions
of time, state and action, chosen so that the policy-evaluation conditions hold on them. That is a
linear system, with one row for each of the functions, so the corrected J(0, x₀) has the
sandwich error of a method of moments. It needs no dynamics and no density of the behaviour.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.transitions import Transitions
from ctrsq.models import QFunction, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.risk.base import bisect
from ctrsq.rollout import State

_CHUNK = 10_000  # steps
_SHIFTS = [step / 4 for step in range(-4, 3)]  # of the budget, in outcome spreads
_BUMPS = [-3, -2, -1, 0, 1, 2]  # their centers, in the payoff's spreads
_CROSSED = 4  # the most state components whose products are all used


class Estimate(NamedTuple):
    value: float
    se: float


class _Terms(NamedTuple):
    """The corrected increments are deltas + slopes·coefficients."""

    tests: Tensor  # [K, B, F]
    slopes: Tensor  # [K, B, F]
    deltas: Tensor  # [K, B, S], for each shift of the budget


class _Basis:
    """Low polynomials, and where φ may have a kink, bumps along the payoff b₀ + b₁h(x)."""

    def __init__(self, env: Env, risk: RiskMeasure, scales: Scales) -> None:
        self.env, self.scales = env, scales
        kinked = not risk.invertible and scales.problem.variance_aversion is None
        self.centers = scales.center.new_tensor(_BUMPS if kinked else []).double()

    def of_value(self, states: State) -> Tensor:
        """Zero at the horizon."""
        z, left, bumps = self._parts(states)
        squares = _products(z, z) if z.shape[-1] <= _CROSSED else z**2
        of_state = torch.cat([torch.ones_like(left), z, squares, bumps], -1)
        smooth = _products(torch.cat([left, left**2], -1), of_state)
        return torch.cat([smooth, left.sqrt() * bumps], -1)

    def of_q(self, states: State, away: Tensor) -> Tensor:
        """Quadratic in `away`, the action less the policy's, and zero where that is."""
        z, left, bumps = self._parts(states)
        one = torch.ones_like(left)
        shared = _products(torch.cat([one, left], -1), torch.cat([one, bumps], -1))
        slopes = _products(torch.cat([shared, z], -1), away)
        return torch.cat([slopes, _products(shared, away**2)], -1)

    def _parts(self, states: State) -> tuple[Tensor, Tensor, Tensor]:
        scales = self.scales
        payoff = (states.payoff(self.env) - scales.center[-2:].sum()) / scales.spread[-1]
        bumps = torch.exp(-((payoff[..., None] - self.centers) ** 2) / 1.5)
        z = scales.standardize(states).movedim(0, -1).double()
        return z, scales.time_left(states).double()[..., None], bumps


@torch.no_grad()
def estimate_value(
    env: Env,
    value: ValueFunction,
    q: QFunction,
    risk: RiskMeasure,
    start: State,
    steps: Transitions,
    episode: Tensor,
) -> Estimate | None:
    """The objective of q's greedy policy from `start` [1], whose b₀ is the policy's own.

    `episode` [B] numbers the episode of which each column of `steps` is a piece. None if the
    corrected J lies beyond the range of φ.
    """
    budget, spread = -start.net_reward.item(), float(q.scales.outcome_spread)
    # The policy keeps its budget, but the measure's is searched for, unless φ can be inverted.
    shifts = [0.0] if risk.invertible else [spread * share for share in _SHIFTS]
    basis = _Basis(env, risk, q.scales)
    parts = steps.split(min(len(episode), math.ceil(steps.dt.numel() / _CHUNK)))
    inverse, coefficients = _solve(_terms(value, q, basis, part, shifts) for part in parts)
    at_start = basis.of_value(start)[0] * value(start).unit
    at_start = torch.nn.functional.pad(at_start, (0, len(inverse) - len(at_start)))
    guesses = torch.cat([value(_shifted(start, shift)).value for shift in shifts])
    totals = guesses + at_start @ coefficients + at_start.new_tensor(shifts)
    best, weights = int(totals.argmax()), at_start @ inverse

    shares = [
        ((tests @ weights) * (deltas[..., 0] + slopes @ coefficients[:, best])).sum(0)
        for tests, slopes, deltas in (
            _terms(value, q, basis, part, [shifts[best]]) for part in parts
        )
    ]
    error = totals.new_zeros(int(episode.max()) + 1).index_add(0, episode, torch.cat(shares)).norm()
    if not risk.invertible:
        return Estimate(budget + _peak(totals, best), error.item())
    reach = 100 * spread + steps.states.x.abs().max().double()
    low = torch.maximum(-reach, risk.floor(reach.new_tensor(spread)))
    if not risk.utility(low) < totals[0] < risk.utility(reach):
        return None
    sure = bisect(lambda amount: risk.utility(amount) < totals[0], low, reach)
    return Estimate(budget + sure.item(), (error / risk.slope(sure)).item())


def _solve(parts: Iterable[_Terms]) -> tuple[Tensor, Tensor]:
    """The inverse [F, F] of the conditions' matrix, and the coefficients [F, S] that meet them."""
    sums = [part.tests.flatten(0, 1).T @ torch.cat(part, -1).flatten(0, 1) for part in parts]
    total = torch.stack(sums).sum(0)
    gram, matrix, moments = total.tensor_split([len(total), 2 * len(total)], 1)
    frame = _independent(gram)
    inverse = frame @ torch.linalg.pinv(frame.T @ matrix @ frame, rtol=1e-9) @ frame.T
    return inverse, -inverse @ moments


def _peak(totals: Tensor, best: int) -> float:
    """The top of the parabola through the best of equally spaced points and its neighbours."""
    if not 0 < best < len(totals) - 1:
        return totals[best].item()
    left, middle, right = totals[best - 1 : best + 2].tolist()
    return middle + (right - left) ** 2 / (8 * (2 * middle - left - right) + 1e-300)


def _shifted(state: State, shift: float) -> State:
    return state._replace(net_reward=state.net_reward - shift)


def _terms(
    value: ValueFunction, q: QFunction, basis: _Basis, steps: Transitions, shifts: list[float]
) -> _Terms:
    scales, states, later, dt = q.scales, steps.states, steps.successors.at((0, 0)), steps.dt
    values, action, deltas = q(states), steps.actions[0], []
    earned = values.advantage(action) * dt
    for shift in shifts:
        now, then = value(_shifted(states, shift)), value(_shifted(later, shift))
        deltas.append((then.value - now.value) / now.unit - earned)
    away = (action - values.mode) * scales.lever(states) / scales.action_unit
    away = away[..., : scales.problem.actions.dimension].double()
    of_value, of_q = basis.of_value(states), basis.of_q(states, away)
    growth = torch.as_tensor(then.unit / now.unit, device=dt.device)[..., None]
    change = growth * basis.of_value(later) - of_value
    weight = scales.typicality(states) ** 2 * (dt > 0)  # outlying states are the noisiest
    tests = torch.cat([of_value, of_q], -1) * weight[..., None]
    slopes = torch.cat([change, -of_q * dt[..., None]], -1)
    return _Terms(tests, slopes, torch.stack(deltas, -1).double())


def _products(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None] * second[..., None, :]).flatten(-2)


def _independent(gram: Tensor) -> Tensor:
    """Orthonormal combinations [F, rank] of the terms, some of which repeat others on this data."""
    scale = gram.diagonal().clamp(min=1e-30).rsqrt()
    sizes, directions = torch.linalg.eigh(gram * scale * scale[:, None])
    kept = sizes > 1e-8 * sizes[-1]
    return scale[:, None] * directions[:, kept] * sizes[kept].rsqrt()
