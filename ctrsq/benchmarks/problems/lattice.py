"""Backward induction on a regular grid, for one action and one or two coordinates.

The coordinates are the states and, where the measure remembers it, the reward so far. Under linear
and exponential utility the grid holds the sure equivalent of the rewards to come, and otherwise J.
A jump must have a size that is not random.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.interpolate import Akima1DInterpolator
from torch import Tensor
from torch.nn.functional import grid_sample

from ctrsq.benchmarks.problems.solution import Solution, Tables, aversion
from ctrsq.envs import Env
from ctrsq.references.best_constant import best_constant
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.references.numerics.search import maximise_line
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State

REFINEMENT = 4  # a table is splined onto a grid this much finer, and that is read linearly
CHUNK = 2048  # states whose actions are searched at once

Range = tuple[float, float]


class Lattice:
    """`ranges` bound the coordinates, and `reach` the action. Each must hold the optimal paths.

    With `kinked`, the values are read linearly along the last coordinate. That suits one that no
    noise smooths, where the maximum over actions would seek out a cubic's every overshoot.
    """

    def __init__(
        self,
        env: Env,
        risk: RiskMeasure,
        ranges: Sequence[Range],
        reach: Range,
        points: Sequence[int],
        candidates: int = 9,
        kinked: bool = False,
    ) -> None:
        self.env, self.risk, self.points = env, risk, list(points)
        self.simulator = Simulator(env, dtype=torch.float64)
        self.low, self.high = torch.tensor(ranges, dtype=torch.float64).T
        self.candidates = torch.linspace(*reach, candidates, dtype=torch.float64)
        repeat = self.simulator.replay_size
        nodes, weights = normal_quadrature(7 if repeat == 1 else 3)
        self.noises = torch.cartesian_prod(*[nodes] * repeat).view(-1, 1, repeat)
        self.weights = torch.cartesian_prod(*[weights] * repeat).view(-1, repeat).prod(1)
        self.smooth_axes = len(points) - kinked
        self.values = torch.empty(env.steps, *points, dtype=torch.float64)
        self._fine: dict[int, Tensor] = {}

    @torch.no_grad()
    def solve(self, tables: Tables | None = None, index: int = 0) -> Solution:
        """The values are taken from `tables[index]` if they are there, and are put there if not."""
        tables = {} if tables is None else tables
        self.values = tables[index] = tables[index] if index in tables else self._induce()
        paths = min(max(math.prod(self.points) // 4, 512), 4096)
        if self.risk.memoryless:
            optimum = float(self.read(0, self.simulator.start(1)))
            return Solution(optimum, optimum, self.value, self.action, paths)
        budgets = -torch.linspace(self.low[-1], self.high[-1], 4001, dtype=torch.float64)
        totals = budgets + self.read(0, self.simulator.start(len(budgets), budgets))
        best = totals.argmax()
        return Solution(float(totals[best]), float(budgets[best]), self.value, self.action, paths)

    def _induce(self) -> Tensor:
        env, risk = self.env, self.risk
        ends = zip(self.low, self.high, self.points, strict=True)
        axes = [torch.linspace(low, high, count, dtype=torch.float64) for low, high, count in ends]
        nodes = torch.cartesian_prod(*axes).view(-1, len(axes))
        for step in reversed(range(env.steps)):
            x = nodes[:, : len(env.x0)]
            state = State.start(x, step * env.horizon / env.steps)
            state = state if risk.memoryless else state._replace(net_reward=nodes[:, -1])
            self.values[step] = self._worth(step, state, self.action(step, state)).view(self.points)
        return self.values

    def value(self, step: int, state: State) -> Tensor:
        held = self.read(step, state)
        return self.risk.utility(held) if self.risk.memoryless else held

    def action(self, step: int, state: State) -> Tensor:
        def search(part: State) -> Tensor:
            def merit(trials: Tensor) -> Tensor:
                trials = trials.expand(len(part.t), -1)
                copies = part.map(lambda field: field.repeat_interleave(trials.shape[1], 0))
                return self._worth(step, copies, trials.reshape(-1, 1)).view_as(trials)

            best = maximise_line(merit, self.candidates, rounds=2)
            if not (held := self.env.schema.held):
                return best
            both = torch.stack([part.x[:, held[0]], best], 1)  # a search would just miss the kink
            return both.gather(1, merit(both).argmax(1, keepdim=True))[:, 0]

        starts = range(0, len(state.t), CHUNK)
        return torch.cat([search(state.at(slice(i, i + CHUNK))) for i in starts])[:, None]

    def read(self, step: int, state: State) -> Tensor:
        """The table's value, with the reward so far added where the table leaves it out."""
        if step == self.env.steps:
            payoff = state.payoff(self.env)
            return payoff if self.risk.memoryless else self.risk.utility(payoff)
        if step not in self._fine:
            self._fine[step] = _refined(self.values[step], self.smooth_axes)
        if self.risk.memoryless:
            return state.net_reward + self._interpolate(self._fine[step], state.x)
        coordinates = torch.cat([state.x, state.net_reward[..., None]], -1)
        return self._interpolate(self._fine[step], coordinates)

    def _interpolate(self, table: Tensor, coordinates: Tensor) -> Tensor:
        position = (2 * (coordinates - self.low) / (self.high - self.low) - 1).flip(-1)
        if table.ndim == 1:
            table, position = table[None], torch.cat([position, 0 * position], -1)
        grid = position.reshape(1, 1, -1, 2)
        values = grid_sample(table[None, None], grid, padding_mode="border", align_corners=True)
        return values.view(coordinates.shape[:-1])

    def _worth(self, step: int, state: State, action: Tensor) -> Tensor:
        end = state.t.new_tensor((step + 1) * self.env.horizon / self.env.steps)
        count = len(state.t)
        rule = self.noises.expand(-1, count, -1), self.weights[:, None].expand(-1, count)
        successors, weights = self.simulator.replay(state, action[None], end, *rule)
        following = self.read(step + 1, successors)
        if alpha := aversion(self.risk):
            return -(weights.log() - alpha * following).logsumexp(0)[0] / alpha
        return (weights * following).sum(0)[0]


def side_by_side(parts: Sequence[Lattice], tables: Tables | None = None) -> Solution:
    """The solution for independent problems of one state each, whose rewards add up."""
    optima = {part: part.solve(tables, i).optimum for i, part in enumerate(dict.fromkeys(parts))}
    optimum = sum(optima[part] for part in parts)

    def each(method: Callable[[Lattice, int, State], Tensor], step: int, of: State) -> list[Tensor]:
        alone = of._replace(net_reward=torch.zeros_like(of.t))
        columns = zip(parts, of.x.split(1, -1), strict=True)
        return [method(part, step, alone._replace(x=x)) for part, x in columns]

    def value(step: int, state: State) -> Tensor:
        return parts[0].risk.utility(state.net_reward + sum(each(Lattice.read, step, state)))

    def action(step: int, state: State) -> Tensor:
        return torch.cat(each(Lattice.action, step, state), 1)

    def constant() -> Tensor:
        return torch.cat([best_constant(part.env, part.risk) for part in parts])

    return Solution(optimum, optimum, value, action, 256, constant)


def _refined(table: Tensor, axes: int) -> Tensor:
    """Along the first `axes`, by Akima's cubics. A spline would ring at a kink."""
    values = table.numpy()
    for axis, points in enumerate(table.shape[:axes]):
        fine = np.linspace(0, points - 1, REFINEMENT * (points - 1) + 1)
        values = Akima1DInterpolator(np.arange(points), values, axis)(fine)
    return torch.from_numpy(values).contiguous()
