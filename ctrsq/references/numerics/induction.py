"""Backward induction for a one-dimensional state, shared by the grid solver and the gap.

Each Euler step's expectation is a quadrature over a spline of the next step's values. The nodes
follow pilot paths, so they take on the problem's units and move with its state. Where a measure
has a sure equivalent, that is what the spline holds, as it is far straighter than the utility.
Otherwise it holds E φ(Z − b), one row for each budget b. The reward so far is not a coordinate, so
running rewards need a measure whose policy ignores it: exponential or linear utility.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.contract import has_fixed_step
from ctrsq.references.best_constant import precise_simulator
from ctrsq.references.numerics.nodes import PilotPaths, anchored
from ctrsq.references.numerics.search import parabola
from ctrsq.references.numerics.spline import Axis, Spline
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import time_grid

Worth = Callable[[Tensor], Tensor]  # actions [R or 1, N, C, m] to their merit [R, N, C]
Chooser = Callable[[float, Tensor, Worth], Tensor]  # (t, nodes, worth) to [R or 1, N, m]


def can_induct(env: Env, risk: RiskMeasure) -> bool:
    forgets = risk.memoryless or not env.overrides("reward")
    euler = not (env.overrides("draw_noise") or has_fixed_step(env))
    plain = env.schema.limits is None and not env.overrides("neutral_reward")
    return len(env.x0) == 1 and forgets and euler and plain


@cache
def normal_quadrature(points: int) -> tuple[Tensor, Tensor]:
    """Nodes and probabilities: Gauss-Hermite for a few, and evenly spaced, for kinks, for many."""
    if points > 11:
        spaced = torch.linspace(-4.7, 4.7, points, dtype=torch.float64)
        probabilities = torch.softmax(-(spaced**2) / 2, 0)
        return spaced / (spaced**2 @ probabilities).sqrt(), probabilities
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


@dataclass(frozen=True)
class Sweep:
    """The result of induction at one budget."""

    value: float
    budget: float
    axes: Axis  # [steps + 1, 1]
    actions: Tensor  # [steps, N, m], at the nodes
    error: float = 0.0  # how much a budget search that was cut short may have missed


class Induction:
    """Sweeps back over `steps` steps and `points` nodes, taking the actions that `choose` picks.

    With `anchor`, each budget gets nodes of its own, where `nodes.anchored` finds a need.
    """

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        choose: Chooser,
        paths: PilotPaths,
        steps: int,
        points: int,
        *,
        anchor: bool = False,
    ) -> None:
        self.env, self.risk, self.choose = env, risk, choose
        self.steps, self.anchor = steps, anchor
        self._axes = paths.axes(time_grid(env.horizon, steps), points)
        self._like = precise_simulator(env).like
        self._budgeted = risk.has_budget and not risk.memoryless
        self._aversion = _absolute_aversion(risk, paths.unit) if risk.memoryless else 0.0

    @torch.no_grad()
    def run(self, budget: float, width: float, rows: int, tolerance: float) -> Sweep | None:
        """Search for the budget, `rows` at a time and `width` apart at first.

        The search ends when the best budget's neighbours are within `tolerance` of its value.
        """
        if not self._budgeted:
            (only,) = self._sweep(torch.zeros(1, dtype=torch.float64))
            only = replace(only, budget=only.value) if self.risk.has_budget else only
            return only if math.isfinite(only.value) else None
        tried: list[Sweep] = []
        counts = torch.arange(1, rows + 1, dtype=torch.float64)
        trials = budget + width * (counts - counts.mean())
        for attempts_left in reversed(range(4)):
            tried = sorted(tried + self._sweep(trials), key=lambda sweep: sweep.budget)
            budgets, values = trials.new_tensor([(each.budget, each.value) for each in tried]).T
            if not values.isfinite().all():
                return None
            index = int(values.argmax())
            best, near = tried[index], slice(max(index - 1, 0), index + 2)
            drop = best.value - float(values[near].min())
            if len(values[near]) < 3:  # the best lies at an end, so look beyond it
                if drop <= tolerance / 100:
                    return best
                width *= 2
                trials = best.budget + (width if index else -width) * counts
            elif drop <= tolerance:
                return replace(best, value=float(parabola(budgets[near], values[near])[1]))
            elif attempts_left:
                shares = counts[: rows // 2] / (rows // 2 + 1.6)
                trials = best.budget + torch.outer(budgets[near][::2] - best.budget, shares).ravel()
            else:  # a sharp peak: judge what was missed by continuing its gentler side
                widths, slopes = budgets[near].diff(), values[near].diff() / budgets[near].diff()
                return replace(best, error=float((slopes.abs() * widths.flip(0)).min()))
        return None

    def _sweep(self, budgets: Tensor) -> list[Sweep]:
        axes = self._axes
        if self.anchor and self._budgeted:
            axes = anchored(self.env, axes, budgets)
        # φ may have a kink. Evenly spaced noises integrate it better, and while it is sharp, more.
        usual = (
            7 if not self._budgeted else 12 if axes is self._axes else max(12, axes.points // 12)
        )
        last = {1: max(48, 480 // self.steps), 2: max(24, 96 // self.steps)}  # by steps to go
        later: Callable[[Tensor], Tensor] = partial(self._terminal, budgets)
        chosen = []
        for step in reversed(range(self.steps)):
            t = step * self.env.horizon / self.steps
            axis = Axis(axes.centre[step], axes.scale[step], axes.points)
            nodes = axis.nodes()
            noises, probabilities = normal_quadrature(last.get(self.steps - step, usual))
            successors = partial(self._successors, t, nodes, later, noises)
            actions = self.choose(t, nodes, partial(self._worth, successors, probabilities))
            values = self._settle(successors(actions[:, :, None])[:, :, 0], probabilities)
            later = Spline(axis, _fill(values))
            chosen.append(actions)
        values = budgets + later(budgets.new_tensor([self.env.x0]))[:, 0]
        centres, scales, tables = (
            part.expand(-1, len(budgets), -1, *part.shape[3:]).unbind(1)
            for part in (axes.centre, axes.scale, torch.stack(chosen[::-1]))
        )
        return [
            Sweep(float(values[i]), budget, Axis(centres[i], scales[i], axes.points), tables[i])
            for i, budget in enumerate(budgets.tolist())
        ]

    def _terminal(self, budgets: Tensor, x: Tensor) -> Tensor:
        reward = self.env.terminal_reward(x.reshape(-1, 1).to(self._like)).double().view(x.shape)
        reward = reward * math.exp(-self.env.discount * self.env.horizon)
        return self.risk.utility(reward - budgets[:, None]) if self._budgeted else reward

    def _successors(
        self, t: float, nodes: Tensor, later: Callable[[Tensor], Tensor], z: Tensor, actions: Tensor
    ) -> Tensor:
        """The values [R, N, C, Q] after one step, with its reward, for each noise in z [Q]."""
        env, dt, shape = self.env, self.env.horizon / self.steps, actions.shape[:-1]
        x = nodes[..., None].expand(shape).reshape(-1, 1)
        given = x.to(self._like)
        arguments = (given.new_full((len(x),), t), given, actions.flatten(0, 2).to(given))
        std = env.diffusion(*arguments).double().norm(dim=-1).view(-1, 1) * math.sqrt(dt)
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
