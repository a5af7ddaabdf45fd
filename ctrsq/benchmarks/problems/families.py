"""The kinds of random problem, in units of order one."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.benchmarks.problems import hard
from ctrsq.benchmarks.problems.dice import Dice
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of, summed
from ctrsq.benchmarks.problems.lattice import Lattice, side_by_side
from ctrsq.benchmarks.problems.regulator import Regulator
from ctrsq.benchmarks.problems.solution import Solved, Tables
from ctrsq.envs import Box, Env, Reals
from ctrsq.risk import (
    CVaR,
    Exponential,
    MeanCVaR,
    MeanVariance,
    MonotoneMeanVariance,
    RiskMeasure,
)

Solve = Callable[[RiskMeasure, Tables], Solved | None]  # None if the aversion is too great


class RandomCase(NamedTuple):
    description: str
    solve: Solve
    risk: RiskMeasure | None = None  # None leaves it to be linear or exponential


def regulator(dice: Dice) -> RandomCase:
    states = int(dice.size(1, 31) if dice.chance() else dice.between(1, 31))
    actions = math.ceil(states * dice.between(0.3, 0.7)) if dice.chance() else states
    horizon, growth, tracking = dice.between(1, 3), dice.between(-2, 3), dice.chance(0.4)
    coupling = dice.normals(states, states) * dice.between(0.3, 1.5) / math.sqrt(states)
    shift = growth / horizon - torch.linalg.eigvals(coupling).real.max()
    noises = dice.normals(states, math.ceil(states / 3)) / math.sqrt(math.ceil(states / 3))

    def costs() -> Tensor:
        rotation = dice.rotation(states)
        return rotation * dice.sizes(states, 0.1, 2) @ rotation.T

    system = Regulator(
        dice.normals(states) * dice.pick(0.0, 1.0, 2.0),
        horizon,
        dice.pick(25, 50, 100),
        A=coupling + shift * torch.eye(states),
        B=dice.rotation(states)[:, :actions] * dice.sizes(actions, 0.5, 2),
        C=dice.size(0.2, 1) * (dice.sizes(states, 0.5, 1.5).diag() if dice.chance() else noises),
        Q=costs(),
        R=dice.size(0.05, 1) * dice.sizes(actions, 0.5, 2).diag(),
        H=costs() * dice.pick(0.0, 1.0, 5.0),
        amplitude=dice.normals(states) * tracking,
        frequency=dice.between(2, 8) / horizon,
    )

    def solve(risk: RiskMeasure, tables: Tables) -> Solved | None:
        """None unless four times the aversion is finite too, which a sample's error needs."""
        if isinstance(risk, Exponential) and not system.solve(Exponential(4 * risk.alpha)):
            return None
        solution = system.solve(risk)
        return Solved(system.env(), risk, solution) if solution else None

    words = f"regulator, {states} states, {actions} actions"
    return RandomCase(words + ", unstable" * (growth > 0) + ", tracking" * tracking, solve)


def rotated_sum(dice: Dice) -> RandomCase:
    count, horizon, steps = dice.pick(2, 3, 4, 5, 6), dice.between(1, 2), dice.pick(40, 60, 100)
    limited = dice.chance(0.3)
    parts = [_particle(dice, horizon, steps, limited) for _ in range(count)]

    def solve(risk: RiskMeasure, tables: Tables) -> Solved:
        reaches = [(max(p.actions.low[0], -20.0), min(p.actions.high[0], 20.0)) for p in parts]
        lattices = [
            Lattice(part, risk, [(-6.0, 6.0)], reach, [481], candidates=41)
            for part, reach in zip(parts, reaches, strict=True)
        ]
        return Solved(summed(parts), risk, side_by_side(lattices, tables))

    return RandomCase(f"rotated sum of {count}" + ", limits" * limited, solve)


def _particle(dice: Dice, horizon: float, steps: int, limited: bool) -> Env:
    """One state in a nonlinear field, to be brought to a goal."""
    strength, wave, goal = dice.between(1, 4), dice.between(1.5, 3), dice.between(-2, 2)
    field = dice.pick(
        lambda x: -strength * torch.sin(wave * x),
        lambda x: -2 * strength * x * (x.square().clamp(max=4) - 1),
        lambda x: strength * torch.tanh(wave * x) - x,
        lambda x: -strength * x * x.abs().clamp(max=3),
    )
    miss = dice.pick(torch.square, lambda e: (1 + 4 * e**2).sqrt(), lambda e: (1 + 2 * e**2).log())
    sigma, swell = dice.between(0.3, 0.8), dice.pick(0.0, 0.5)
    effort, running, final = dice.size(0.1, 0.6), dice.pick(0.0, 1.0), dice.between(1, 3)
    limit = dice.between(2, 5)
    return Formulas(
        [dice.between(-1.5, 1.5)],
        horizon,
        steps,
        Box([-limit], [limit]) if limited else Reals(1),
        drift=lambda t, x, a: field(x) + a,
        diffusion=lambda t, x, a: sigma * (1 + swell * x.tanh()),
        reward=lambda t, x, a: -running * miss(x[:, 0] - goal) - effort * a[:, 0] ** 2,
        terminal_reward=lambda x: -final * miss(x[:, 0] - goal),
    )


def planar(dice: Dice) -> RandomCase:
    return dice.pick(_cart, _valley, _store, _stock, _trader, _trader)(dice)


def _cart(dice: Dice) -> RandomCase:
    """Park with a limited force and fuel that costs by the unit. A push may first move it back."""
    limit, fuel, recoil = dice.between(1, 3), dice.size(0.1, 1), dice.pick(0.0, 0.15, 0.3)
    running, final = dice.between(0.3, 1), dice.between(1, 5)
    env = Formulas(
        [dice.between(0.7, 1.5), dice.between(-0.5, 0.7)],
        dice.between(2, 3),
        dice.pick(40, 60),
        Box([-limit], [limit]),
        drift=lambda t, x, a: torch.stack([x[:, 1] - recoil * a[:, 0], a[:, 0]], 1),
        diffusion=noise_of(0.0, dice.between(0.2, 0.6)),
        reward=lambda t, x, a: -running * x[:, 0].abs() - fuel * a[:, 0].abs(),
        terminal_reward=lambda x: -final * (1 + 2 * x.square().sum(1)).sqrt(),
    )
    ranges = [(-3.5, 4.5), (-4.0, 4.0)]
    return RandomCase(
        "cart with fuel" + ", recoil" * bool(recoil), on_grid(env, ranges, [101, 101])
    )


def _valley(dice: Dice) -> RandomCase:
    """Reach a hill's top with too weak an engine, by first backing up the other side."""
    gravity, power, effort = dice.between(6, 12), dice.between(0.45, 0.7), dice.size(0.01, 0.2)

    def drift(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([x[:, 1], gravity * (power * a[:, 0] - x[:, 0].sin()) - x[:, 1] / 10], 1)

    env = Formulas(
        [dice.between(-0.3, 0.3), 0.0],
        dice.between(3, 4),
        dice.pick(80, 120),
        Box([-1.0], [1.0]),
        drift=drift,
        diffusion=noise_of(0.0, dice.between(0.3, 0.7)),
        reward=lambda t, x, a: 2 * torch.exp(-((x[:, 0] - 3) ** 2)) - effort * a[:, 0] ** 2,
    )
    return RandomCase("car in a valley", on_grid(env, [(-4.5, 6.0), (-9.0, 9.0)], [121, 101], 5))


def _store(dice: Dice) -> RandomCase:
    steps, fills = dice.pick(50, 100), dice.pick(5, 10, 20)  # the steps that fill the store
    env = hard.storage(
        level=dice.between(3, 6),
        season=dice.between(0, 1.5),
        reversion=dice.between(4, 12),
        sigma=dice.between(1.5, 3),
        rate=steps / fills,
        fee=dice.size(0.02, 0.3),
        steps=steps,
    )
    ranges = [(env.x0[0] - 6, env.x0[0] + 6), (0.0, 1.0)]
    return RandomCase("storage", on_grid(env, ranges, [121, 21], kinked=True))


def _stock(dice: Dice) -> RandomCase:
    """Produce for a demand that wanders. A backlog costs more than stock does."""
    limit, backlog, effort = dice.between(1.5, 3), dice.between(2, 8), dice.size(0.05, 0.5)
    reversion, price = dice.between(1, 3), dice.between(0, 0.5)

    def reward(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.minimum(-x[:, 0], backlog * x[:, 0]) - a[:, 0] * (price + effort * a[:, 0])

    env = Formulas(
        [dice.between(-0.5, 1), 1.0],
        dice.between(2, 3),
        dice.pick(40, 60),
        Box([0.0], [limit]),
        drift=lambda t, x, a: torch.stack([a[:, 0] - x[:, 1], reversion * (1 - x[:, 1])], 1),
        diffusion=noise_of(dice.between(0.2, 0.4), dice.between(0.4, 1)),
        reward=reward,
    )
    return RandomCase(
        "production with backlog", on_grid(env, [(-3.5, 3.5), (-2.5, 4.5)], [141, 51])
    )


def _trader(dice: Dice) -> RandomCase:
    """An action that adds risk as well as drift, under a measure that remembers what was earned."""
    sigma, exposure, pull = dice.between(0.2, 0.5), dice.between(0, 0.3), dice.between(-0.3, 1)
    effort, goal, slope = dice.size(0.1, 0.5), dice.between(0.5, 1.5), dice.between(0, 0.7)
    name, cost = dice.pick(
        ("", torch.square),
        (", kink", lambda a: a.abs() + a**2 / 4),
        (", two peaks", lambda a: 2 * (a**2 - 1) ** 2 + a**2 / 2),
    )
    env = Formulas(
        [0.0],
        1.0,
        dice.pick(25, 40),
        Box([-2.0], [2.0]),
        drift=lambda t, x, a: a - pull * x,
        diffusion=lambda t, x, a: (sigma**2 + (exposure * a) ** 2).sqrt(),
        reward=lambda t, x, a: slope * x[:, 0] - effort * cost(a[:, 0]),
        terminal_reward=lambda x: -(0.1 + 4 * (x[:, 0] - goal) ** 2).sqrt(),
    )
    alpha, tail = dice.size(1, 4), dice.pick(0.1, 0.25)
    risk = dice.pick(MeanVariance(alpha), MonotoneMeanVariance(alpha), CVaR(tail), MeanCVaR(tail))
    solve = on_grid(env, [(-2.0, 3.5), (-3.0, 6.0)], [91, 151], 13)
    return RandomCase("controlled risk" + name, solve, risk)


def on_grid(env: Env, ranges: Any, points: Any, candidates: int = 9, kinked: bool = False) -> Solve:
    def solve(risk: RiskMeasure, tables: Tables) -> Solved:
        reach = env.actions.low[0], env.actions.high[0]
        lattice = Lattice(env, risk, ranges, reach, points, candidates, kinked)
        return Solved(env, risk, lattice.solve(tables))

    return solve
