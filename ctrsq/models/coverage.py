"""Where training has been, so that a use far outside it can be called out."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.models.problem import Problem
from ctrsq.models.rebalancing import held_weights
from ctrsq.rollout import State

PERIODS = 10  # into which the horizon is cut, each with a range of its own
NAMES = {-2: "reward so far less the budget", -1: "discount factor"}


class Coverage(NamedTuple):
    """The range of (x, b₀, b₁) in each tenth of the horizon, as [PERIODS, d + 2]."""

    low: Tensor
    high: Tensor

    @staticmethod
    def nothing(problem: Problem) -> "Coverage":
        low = torch.full((PERIODS, len(problem.x0) + 2), torch.inf, dtype=torch.float64)
        if problem.memoryless:
            low[:, -2] = -torch.inf
        low[:, held_weights(problem)] = -torch.inf  # their effect is known beyond the data
        return Coverage(low, -low)

    @staticmethod
    def of(states: State, problem: Problem) -> "Coverage":
        """The range of `states` [N]. One whose step spans several periods counts in each."""
        spanned = torch.arange(math.ceil(PERIODS / problem.steps))[:, None]
        period = (_period(states.t, problem.horizon).cpu() + spanned).clamp(max=PERIODS - 1)
        points = _points(states).cpu().repeat(len(spanned), 1)
        period = period.view(-1, 1).expand_as(points)
        low, high = Coverage.nothing(problem)
        return Coverage(
            low.scatter_reduce(0, period, points, "amin"),
            high.scatter_reduce(0, period, points, "amax"),
        )

    def join(self, other: "Coverage") -> "Coverage":
        return Coverage(torch.minimum(self.low, other.low), torch.maximum(self.high, other.high))

    def outside(self, state: State, horizon: float) -> Tensor:
        """Which of each state's (x, b₀, b₁) lie beyond the range, as [..., d + 2]."""
        points, period = _points(state).cpu(), _period(state.t, horizon).cpu()
        low, high = self.low[period], self.high[period]
        slack = 0.05 * (high - low).clamp(min=0) + 1e-5 * points.abs()
        return (points < low - slack) | (points > high + slack)

    def complaint(self, state: State, horizon: float, names: list[str] | None = None) -> str | None:
        """Name the first of `state` [B] that is outside."""
        found = self.outside(state, horizon).nonzero()
        if len(found) == 0:
            return None
        row, entry = found[0].tolist()
        period = _period(state.t, horizon)[row]
        name = NAMES.get(entry - self.low.shape[1]) or (names[entry] if names else f"x[{entry}]")
        return (
            f"at t = {state.t[row]:g}, {name} = {_points(state)[row, entry]:.6g} lies outside what "
            f"training covered ({self.low[period, entry]:.6g} to {self.high[period, entry]:.6g})"
        )


def _points(state: State) -> Tensor:
    extras = torch.stack([state.net_reward, state.discount_factor], -1)
    return torch.cat([state.x, extras], -1).double()


def _period(t: Tensor, horizon: float) -> Tensor:
    return (t / horizon * PERIODS).long().clamp(0, PERIODS - 1)
