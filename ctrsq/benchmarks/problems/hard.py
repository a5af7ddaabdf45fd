"""Six ordinary problems that a learner can get badly wrong. Sums run over the components."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.benchmarks.problems import call
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.benchmarks.problems.lattice import Lattice, side_by_side
from ctrsq.benchmarks.problems.regulator import Regulator
from ctrsq.benchmarks.problems.solution import Solution, Solved, Tables
from ctrsq.envs import Box, Env, Reals
from ctrsq.risk import Exponential, Linear, RiskMeasure
from ctrsq.rollout import State


class HardCase(NamedTuple):
    env: Callable[[], Env]
    risk: RiskMeasure
    solve: Callable[[Tables | None], Solution]
    optimum: float  # on the env's grid
    constant: float  # the best constant action's score
    allowed_share: float = 0.01  # of the gain

    @property
    def gain(self) -> float:
        return self.optimum - self.constant

    def solved(self, tables: Tables | None = None) -> Solved:
        return Solved(self.env(), self.risk, self.solve(tables))


def _signals() -> Regulator:
    """Ten positions p follow ten signals s that revert at different speeds."""
    eye, zeros = torch.eye(10, dtype=torch.float64), torch.zeros(10, 10, dtype=torch.float64)
    speeds = torch.linspace(0.5, 5, 10, dtype=torch.float64)
    # r = p·s − ¼|p|² − ¼(Σp)² − 0.05|a|²
    costs = torch.cat([torch.cat([(eye + 1) / 4, -eye / 2], 1), torch.cat([-eye / 2, zeros], 1)])
    origin = torch.zeros(20, dtype=torch.float64)
    return Regulator(
        origin,
        horizon=2.0,
        steps=50,
        A=torch.block_diag(zeros, -speeds.diag()),
        B=torch.cat([eye, zeros]),
        C=torch.cat([zeros, eye]),
        Q=costs,
        R=0.05 * eye,
        H=0 * costs,
        amplitude=origin,
    )


def _solve_signals(tables: Tables | None) -> Solution:
    solution = _signals().solve(Linear())
    assert solution is not None
    return solution


def _washboard(size: int = 4) -> Env:
    """Cross a corrugated field to x = 3."""
    return Formulas(
        [0.0] * size,
        2.0,
        80,
        Reals(size),
        drift=lambda t, x, a: a - 5 * torch.sin(3 * x),
        diffusion=noise_of(*[0.7] * size),
        reward=lambda t, x, a: -0.2 * a.square().sum(1),
        terminal_reward=lambda x: -3 * (x - 3).square().sum(1),
    )


def _wells(size: int = 5) -> Env:
    """Climb from the well at −1 to the one at 1."""
    return Formulas(
        [-1.0] * size,
        1.0,
        100,
        Reals(size),
        drift=lambda t, x, a: a - 12 * x * (x.square().clamp(max=6.25) - 1),
        diffusion=noise_of(*[1.0] * size),
        reward=lambda t, x, a: -a.square().sum(1) / 2,
        terminal_reward=lambda x: -3 * (x - 1).square().sum(1),
    )


def _solve_copies(
    make: Callable[..., Env], low: float, high: float, tables: Tables | None
) -> Solution:
    part = Lattice(make(1), Linear(), [(low, high)], (-24.0, 24.0), [401], candidates=25)
    return side_by_side([part] * len(make().x0), tables)


def _pendulum() -> Env:
    """Swing up with a motor that is too weak to lift the pendulum directly."""

    def drift(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        angle, speed = x.unbind(1)
        return torch.stack([speed, 15 * angle.sin() + 3 * a[:, 0] - 0.1 * speed], 1)

    def reward(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -2 * (1 - x[:, 0].cos()) - 0.01 * x[:, 1] ** 2 - 0.001 * a[:, 0] ** 2

    methods = {"drift": drift, "diffusion": noise_of(0.0, 0.5), "reward": reward}
    return Formulas([math.pi, 0.0], 4.0, 200, Box([-2.0], [2.0]), **methods)


def _solve_pendulum(tables: Tables | None) -> Solution:
    ranges = [(-1.5, 2 * math.pi + 1.5), (-10.0, 10.0)]
    lattice = Lattice(_pendulum(), Linear(), ranges, (-2.0, 2.0), [121, 101], candidates=3)
    return lattice.solve(tables)


def storage(
    level: float = 50.0,
    season: float = 10.0,
    reversion: float = 8.0,
    sigma: float = 30.0,
    rate: float = 8.0,
    fee: float = 0.5,
    steps: int = 100,
) -> Env:
    """Buy and sell a seasonal commodity from a store that holds one unit."""

    def flow(x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0].clamp(-x[:, 1] * steps, (1 - x[:, 1]) * steps)

    def drift(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        usual = level + season * torch.sin(2 * math.pi * t)
        return torch.stack([reversion * (usual - x[:, 0]), flow(x, a)], 1)

    return Formulas(
        [level, 0.0],
        1.0,
        steps,
        Box([-rate], [rate]),
        drift=drift,
        diffusion=noise_of(sigma, 0.0),
        reward=lambda t, x, a: -flow(x, a) * x[:, 0] - fee * flow(x, a).abs(),
    )


def _solve_storage(tables: Tables | None) -> Solution:
    ranges = [(0.0, 100.0), (0.0, 1.0)]
    lattice = Lattice(storage(), Exponential(0.05), ranges, (-8.0, 8.0), [101, 26], kinked=True)
    return lattice.solve(tables)


def _hjb() -> Env:
    """The control problem of Han, Jentzen and E (2018), with λ = 20."""
    return Formulas(
        [0.0] * 100,
        1.0,
        20,
        Reals(100),
        drift=lambda t, x, a: 2 * math.sqrt(20) * a,
        diffusion=lambda t, x, a: torch.full_like(x, math.sqrt(2)),
        reward=lambda t, x, a: -a.square().sum(1),
        terminal_reward=lambda x: -torch.log((1 + x.square().sum(1)) / 2),
    )


def _solve_hjb(tables: Tables | None) -> Solution:
    """By symmetry only the distance from the origin matters, and the best push is along it."""
    env = _hjb()
    dt, gain = env.horizon / env.steps, 2 * math.sqrt(20)
    radii = torch.linspace(0, 30, 1201, dtype=torch.float64)
    normals = torch.linspace(-4.5, 4.5, 15, dtype=torch.float64)
    chances = torch.softmax(-(normals**2) / 2, 0)
    across = 99 * (1 - 2 / 891 + normals * math.sqrt(2 / 891)) ** 3  # χ²(99), by Wilson-Hilferty
    along = radii[:, None, None] + math.sqrt(2 * dt) * normals[:, None]
    reached = (along**2 + 2 * dt * across).sqrt()

    def read(table: Tensor, radius: Tensor) -> Tensor:
        position = (radius / radii[1]).clamp(max=len(radii) - 1.001)
        return torch.lerp(table[position.long()], table[position.long() + 1], position.frac())

    values, pushes = {env.steps: -torch.log((1 + radii**2) / 2)}, {}
    trials = torch.linspace(0, 2, 801, dtype=torch.float64)
    for step in reversed(range(env.steps)):
        expected = read(values[step + 1], reached) @ chances @ chances
        worth = read(expected, (radii[:, None] - gain * dt * trials).abs()) - dt * trials**2
        values[step], pushes[step] = worth.amax(1), trials[worth.argmax(1)]

    def action(step: int, state: State) -> Tensor:
        radius = state.x.norm(dim=1, keepdim=True)
        return -read(pushes[step], radius) * state.x / radius.clamp(min=1e-12)

    def value(step: int, state: State) -> Tensor:
        return state.net_reward + read(values[step], state.x.norm(dim=1))

    return Solution(float(values[0][0]), float(values[0][0]), value, action)


ROWS = {
    "signals": HardCase(lambda: _signals().env(), Linear(), _solve_signals, 1.1723, 0.0),
    "washboard": HardCase(
        _washboard, Linear(), partial(_solve_copies, _washboard, -4, 8), -16.33, -69.3
    ),
    "wells": HardCase(_wells, Linear(), partial(_solve_copies, _wells, -3, 3), -28.20, -53.5),
    "pendulum": HardCase(_pendulum, Linear(), _solve_pendulum, -7.03, -14.9, allowed_share=0.02),
    "storage": HardCase(storage, Exponential(0.05), _solve_storage, 12.14, 0.0),
    "hjb-100": HardCase(_hjb, Linear(), _solve_hjb, -4.3835, -4.6002),
}
RACED = ROWS | {"call-costs": HardCase(call.env, call.RISK, call.solve, -3.005, -5.04, 0.0035)}
