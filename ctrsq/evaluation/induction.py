"""Backward induction for a one-dimensional state, shared by the grid solver and the gap.

Each Euler step's expectation is a quadrature over a spline of the next step's values. The nodes
follow pilot paths, so they take on the problem's units and move with its state. Where a measure
has a sure equivalent, that is what the spline holds, as it is far straighter than the utility.
Otherwise it holds E φ(Z − b), one row for each budget b. The reward so far is not a coordinate, so
running rewards need a measure whose policy ignores it: exponential or linear utility.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.evaluation.baseline import precise_simulator
from ctrsq.evaluation.search import parabola
from ctrsq.evaluation.spline import Axis, Spline
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, time_grid

Worth = Callable[[Tensor], Tensor]  # actions [R or 1, N, C, m] to their merit [R, N, C]
Chooser = Callable[[float, Tensor, Worth], Tensor]  # (t, nodes [N], worth) to [R or 1, N, m]


def can_induct(env: Env, risk: RiskMeasure) -> bool:
    forgets = risk.memoryless or not env.overrides("reward")
    return len(env.x0) == 1 and forgets and not env.overrides("noise")


@cache
def normal_quadrature(points: int) -> tuple[Tensor, Tensor]:
    """Nodes and probabilities: Gauss-Hermite for a few, and evenly spaced, for kinks, for many."""
    if points > 20:
        spaced = torch.linspace(-5, 5, points, dtype=torch.float64)
        return spaced, torch.softmax(-(spaced**2) / 2, 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


@dataclass(frozen=True)
class Survey:
    """Where a policy's paths go: the state's centre and scale over time, and the outcomes."""

    times: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    outcomes: Tensor
    unit: float  # the size of a difference between outcomes that matters

    def axis(self, t: Tensor, points: int) -> Axis:
        centre, scale = (np.interp(t, self.times, row) for row in (self.centres, self.scales))
        return Axis(torch.as_tensor(centre), torch.as_tensor(scale), points)


@torch.no_grad()
def survey(env: Env, actor: Actor, steps: int, paths: int = 2048) -> Survey | None:
    """Follow the actor over `steps` equal steps. None if any path leaves the finite numbers."""
    simulator = precise_simulator(env)
    start = state = simulator.start(paths)
    times, marks = [0.0], [start.x[:3, 0]]
    levels, stride = simulator.like.new_tensor([0.16, 0.5, 0.84]), math.ceil(steps / 25)
    for step, (_, state) in enumerate(simulator.walk(actor, start, time_grid(env.horizon, steps))):
        if (steps - 1 - step) % stride == 0:
            times.append(float(state.t[0]))
            marks.append(state.x[:1024, 0].quantile(levels))
    outcomes = state.payoff(env).double()
    low, centres, high = torch.stack(marks).double().numpy().T
    if not (outcomes.isfinite().all() and np.isfinite(high - low).all()):
        return None
    spreads = (high - low) / 2
    floor = max(spreads[len(spreads) // 8 + 1], 0.02 * abs(centres[1] - centres[0]) * len(times))
    scales = np.maximum(spreads, max(floor, 1e-3 * spreads.max(), 1e-9 * abs(centres[0])) or 1.0)
    quartiles = outcomes.quantile(outcomes.new_tensor([0.16, 0.84]))
    gained = (outcomes.median() - start.payoff(env)[0]).abs().nan_to_num(0.0, 0.0)
    unit = max(float(quartiles.diff() / 2), 0.1 * float(gained)) or 1.0
    return Survey(np.array(times), centres, scales, outcomes, unit)


@dataclass(frozen=True)
class Sweep:
    """The result of induction at the best budget."""

    value: float
    budget: float
    actions: Tensor  # [steps, N, m], at the nodes


class Induction:
    """Sweeps back over `steps` steps and `points` nodes, taking the actions that `choose` picks."""

    def __init__(
        self, env: Env, risk: RiskMeasure, choose: Chooser, paths: Survey, steps: int, points: int
    ) -> None:
        self.env, self.risk, self.choose = env, risk, choose
        self.paths, self.steps, self.points = paths, steps, points
        self._like = precise_simulator(env).like
        self._budgeted = risk.has_budget and not risk.memoryless
        self._aversion = _absolute_aversion(risk, paths.unit) if risk.memoryless else 0.0

    @torch.no_grad()
    def run(self, budget: float, width: float, rows: int, tolerance: float) -> Sweep | None:
        """Search for the budget, `rows` at a time and `width` apart at first.

        The search ends when the best budget's neighbours are within `tolerance` of its value.
        """
        if not self._budgeted:
            values, actions = self._sweep(torch.zeros(1, dtype=torch.float64))
            value = float(values[0])
            found = Sweep(value, value if self.risk.has_budget else 0.0, actions[:, 0])
            return found if math.isfinite(value) else None
        bracketed = False
        for _ in range(7):
            budgets = budget + width * (torch.arange(rows, dtype=torch.float64) - rows // 2)
            values, actions = self._sweep(budgets)
            values = values + budgets
            if not values.isfinite().all():
                return None
            best = int(values.argmax())
            middle = min(max(best, 1), rows - 2)
            near = slice(middle - 1, middle + 2)
            top, value = map(float, parabola(budgets[near], values[near]))
            drop = float(values[best] - values[near].min())
            inside = best == middle
            if drop <= (tolerance if inside else tolerance / 100):  # or else the top is flat
                taken = actions[:, min(best, actions.shape[1] - 1)]
                return Sweep(value if inside else float(values[best]), float(budgets[best]), taken)
            if inside:
                bracketed, budget = True, top
                width *= max(0.15, min(0.5, 0.7 * math.sqrt(tolerance / drop)))
            else:
                ahead = (top - float(budgets[best])) * (best - middle)
                budget = float(budgets[best]) + (best - middle) * min(max(ahead, 0), 20 * width)
                width *= 1 if bracketed else 2
        return None

    def _sweep(self, budgets: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's value at the start [R], and the actions taken [steps, R or 1, N, m]."""
        later: Callable[[Tensor], Tensor] = partial(self._terminal, budgets)
        chosen = []
        times = time_grid(self.env.horizon, self.steps)
        for step in reversed(range(self.steps)):
            t, axis = float(times[step]), self.paths.axis(times[step], self.points)
            nodes = axis.nodes()
            # The terminal utility may have a kink, which the first expectations smooth away.
            quadrature = normal_quadrature({1: 41, 2: 21, 3: 11}.get(self.steps - step, 7))
            successors = partial(self._successors, t, nodes, later, quadrature[0])
            worth = partial(self._worth, successors, quadrature[1])
            actions = self.choose(t, nodes, worth)
            values = self._settle(successors(actions[:, :, None])[:, :, 0], quadrature[1])
            later = Spline(axis, _fill(values))
            chosen.append(actions)
        return values[:, self.points // 2], torch.stack(chosen[::-1])

    def _terminal(self, budgets: Tensor, x: Tensor) -> Tensor:
        reward = self.env.terminal_reward(x.reshape(-1, 1).to(self._like)).double().view(x.shape)
        reward = reward * math.exp(-self.env.discount * self.env.horizon)
        return self.risk.utility(reward - budgets[:, None]) if self._budgeted else reward

    def _successors(
        self, t: float, nodes: Tensor, later: Callable[[Tensor], Tensor], z: Tensor, actions: Tensor
    ) -> Tensor:
        """The values [R, N, C, Q] after one step, with its reward, for each noise in z [Q]."""
        env, dt, shape = self.env, self.env.horizon / self.steps, actions.shape[:-1]
        x = nodes[:, None].expand(shape).reshape(-1, 1)
        given = x.to(self._like)
        arguments = (given.new_full((len(x),), t), given, actions.flatten(0, 2).to(given))
        std = env.diffusion(*arguments).double().square().sum(-1).sqrt() * math.sqrt(dt)
        reached = torch.addcmul(x + env.drift(*arguments).double() * dt, std, z)
        values = later(reached.view(shape[0], -1)).view(-1, *shape[1:], len(z))
        if env.overrides("reward"):
            reward = env.reward(*arguments).double().reshape(*shape, 1)
            values = values + reward * (dt * math.exp(-env.discount * t))
        return values

    def _worth(self, successors: Worth, probabilities: Tensor, actions: Tensor) -> Tensor:
        return self._expect(successors(actions), probabilities)

    def _expect(self, values: Tensor, probabilities: Tensor) -> Tensor:
        """A number that ranks lotteries over `values` [..., Q] as the measure does."""
        if self._aversion:
            return -(probabilities.log() - self._aversion * values).logsumexp(-1) / self._aversion
        if self.risk.has_budget:
            return values @ probabilities
        outside = (values <= 0) & self.risk.positive
        return self.risk.utility(values).masked_fill(outside, -math.inf) @ probabilities

    def _settle(self, values: Tensor, probabilities: Tensor) -> Tensor:
        """The lottery's value, in the units that the spline holds."""
        expected = self._expect(values, probabilities)
        if self.risk.has_budget:
            return expected
        worst = values.amin(-1)
        sure = self.risk.certainty(expected, torch.zeros_like(worst), worst)
        return torch.where(expected.isfinite(), sure, values @ probabilities)


def _absolute_aversion(risk: RiskMeasure, unit: float) -> float:
    """The α of a memoryless measure, whose φ′(w) can only be e^(−αw)."""
    small = torch.tensor(1e-4 * unit, dtype=torch.float64)
    return float(-risk.slope(small).log() / small)


def _fill(values: Tensor) -> Tensor:
    """Give nodes outside the env's domain the value of the nearest inside, toward the centre."""
    finite = values.isfinite()
    if finite.all():
        return values
    index, count = torch.arange(values.shape[1]), values.shape[1]
    before = torch.where(finite, index, 0).cummax(1).values
    after = torch.where(finite, index, count - 1).flip(1).cummin(1).values.flip(1)
    return values.gather(1, torch.where(index < count // 2, after, before))
