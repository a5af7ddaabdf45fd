"""Where to put the nodes of a grid, found from pilot paths of a one-dimensional state."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.references.best_constant import precise_simulator
from ctrsq.references.numerics.spline import Axis
from ctrsq.risk.base import RiskMeasure, bisect
from ctrsq.rollout import Actor, time_grid


@dataclass(frozen=True)
class PilotPaths:
    """Where a policy's paths go: the state's centre and scale over time, and the outcomes."""

    times: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    outcomes: Tensor
    unit: float  # the size of a difference between outcomes that matters

    def axes(self, times: Tensor, points: int) -> Axis:
        """Nodes that follow the paths, as [times, 1, 1]."""
        rows = (np.interp(times, self.times, row) for row in (self.centres, self.scales))
        centre, scale = (torch.from_numpy(row)[:, None, None] for row in rows)
        return Axis(centre, scale, points)

    def confirms(self, risk: RiskMeasure, value: float) -> bool:
        """Whether these paths score `value`, within sampling error and a hundredth of the unit."""
        if risk.positive and self.outcomes.min() <= 0:
            return False
        error = float(risk.influence(self.outcomes).std()) / math.sqrt(len(self.outcomes))
        missed = abs(float(risk.score(self.outcomes)) - value)
        return error < self.unit / 2 and missed <= 5 * error + self.unit / 100


@torch.no_grad()
def pilot_paths(env: Env, actor: Actor, steps: int, paths: int = 2048) -> PilotPaths | None:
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
    return PilotPaths(np.array(times), centres, scales, outcomes, unit)


def anchored(env: Env, axes: Axis, budgets: Tensor) -> Axis:
    """Axes [steps + 1, budgets, 1] centred on the states from which doing nothing earns the budget.

    Where doing nothing is riskless, as with cash, a kink in φ is never smoothed away. It stays at
    that state, and only a node right on it resolves it. Other problems keep `axes` as they are.
    """
    like, steps = precise_simulator(env).like, len(axes.centre) - 1
    free = like.new_zeros(len(budgets), env.actions.dimension)
    idle = env.actions.project(env.actions.from_free(free))

    def shortfall(x: Tensor) -> Tensor:
        reward = env.terminal_reward(x[:, None].to(like))
        return budgets - math.exp(-env.discount * env.horizon) * reward

    low, high = (axes.nodes()[-1, 0, end].expand_as(budgets) for end in (0, -1))
    if not ((shortfall(low) > 0) & (shortfall(high) < 0)).all():
        return axes
    states = [bisect(lambda x: shortfall(x) > 0, low, high)[:, None].to(like)]
    for t in time_grid(env.horizon, steps)[:-1].flip(0).to(like):
        x, times = states[-1], t.expand(len(budgets))
        for _ in range(6):  # undo the Euler step, by fixed-point iteration
            x = states[-1] - env.drift(times, x, idle) * (env.horizon / steps)
        if env.diffusion(times, x, idle).any() or not x.isfinite().all():
            return axes
        states.append(x)
    centre = torch.stack(states[::-1]).double()
    centre[0] = axes.centre[0]  # the start is a node, so that its value needs no interpolation
    return Axis(centre, torch.maximum(axes.scale, (centre - axes.centre).abs() / 10), axes.points)
