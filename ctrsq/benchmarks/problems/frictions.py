"""Random problems with exact steps, trading costs, jumps and limits that move with the state.

In each, the action is in the unit of the last state.
"""

import math

import torch
from torch import Tensor

from ctrsq.benchmarks.problems.dice import Dice
from ctrsq.benchmarks.problems.families import RandomCase, on_grid
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.envs import Box, Limits


def frictions(dice: Dice) -> RandomCase:
    return dice.pick(_follower, _follower, _machine, _dam)(dice)


def _follower(dice: Dice) -> RandomCase:
    """Hold a position against a signal that reverts and may jump, and pay for every trade."""
    horizon, steps, reversion = dice.between(1, 3), dice.pick(20, 40), dice.between(0.5, 3)
    aversion, cost, limit = dice.between(0.5, 2), dice.size(0.02, 0.3), dice.between(1, 2)
    rate, size = dice.pick(0.0, dice.between(0.3, 2)), dice.between(-1.5, 1.5)
    kept = math.exp(-reversion * horizon / steps)
    shock = dice.between(0.5, 1) * math.sqrt(1 - kept**2)

    def reward(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        fee = cost * (a[:, 0] - x[:, 1]).abs() * steps / horizon
        return a[:, 0] * (x[:, 0] - aversion * a[:, 0] / 2) - fee

    jumps = {
        "jump_rate": lambda t, x, a: torch.full_like(a, rate),
        "jump_size": lambda t, x, a, u: x.new_tensor([size, 0]).expand_as(x)[:, None],
    }
    env = Formulas(
        [dice.between(-0.5, 0.5), 0.0],
        horizon,
        steps,
        Box([-limit], [limit]),
        noises=1,
        held=[1],
        next_state=lambda t, x, a, dt, z: torch.cat([kept * x[:, :1] + shock * z, a], 1),
        reward=reward,
        **(jumps if rate else {}),
    )
    solve = on_grid(env, [(-7.0, 7.0), (-limit, limit)], [113, 61], kinked=True)
    return RandomCase("trading with costs" + ", jumps" * bool(rate), solve)


def _machine(dice: Dice) -> RandomCase:
    """Work harder to earn more. The more worn the machine is, the likelier a breakdown."""
    rate, size, effort = dice.between(0.5, 3), dice.between(0.5, 1.5), dice.size(0.2, 1)
    repair, strain = dice.between(0.5, 2), dice.between(0.3, 1)
    env = Formulas(
        [dice.between(-1, 1)],
        dice.between(2, 3),
        dice.pick(40, 60),
        Box([0.0], [3.0]),
        drift=lambda t, x, a: strain * a - repair * x,
        diffusion=noise_of(dice.between(0.2, 0.5)),
        reward=lambda t, x, a: a[:, 0] * (2 - x[:, 0] - effort * a[:, 0]),
        jump_rate=lambda t, x, a: rate * torch.sigmoid(2 * x - 1) * (1 + a) / 2,
        jump_size=lambda t, x, a, u: torch.full_like(u[..., None], size),
    )
    return RandomCase("machine with breakdowns", on_grid(env, [(-4.0, 12.0)], [481], 13))


def _dam(dice: Dice) -> RandomCase:
    """Release no more water than there is, at a price that wanders. Storms refill the lake."""
    steps, fills, rate = dice.pick(20, 40), dice.pick(4, 5, 10), dice.between(1, 5)
    storm, wear = dice.pick(0.2, 0.3, 0.5), dice.size(0.1, 1)
    kept = math.exp(-dice.between(2, 8) / steps)
    shock = dice.between(0.2, 0.5) * math.sqrt(1 - kept**2)

    def next_state(t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return torch.cat([kept * x[:, :1] + shock * z, x[:, 1:] - a], 1)

    def jump_size(t: Tensor, x: Tensor, a: Tensor, u: Tensor) -> Tensor:
        return torch.cat([0 * a, (1 - x[:, 1:] + a).clamp(max=storm)], 1)[:, None]

    env = Formulas(
        [0.0, dice.between(0.2, 0.8)],
        1.0,
        steps,
        Box([0.0], [1 / fills]),
        noises=1,
        limits=Limits(high_slope=[[0.0, 1.0]]),
        next_state=next_state,
        reward=lambda t, x, a: steps * a[:, 0] * (x[:, 0].exp() - wear * a[:, 0]),
        jump_rate=lambda t, x, a: torch.full_like(a, rate),
        jump_size=jump_size,
    )
    return RandomCase(
        "dam with storms", on_grid(env, [(-2.5, 2.5), (0.0, 1.0)], [81, 61], 13, True)
    )
