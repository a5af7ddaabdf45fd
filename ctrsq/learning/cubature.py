"""Noises for replaying a step, with weights whose sum over J(next) estimates its expectation."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from ctrsq.rollout import Simulator, State

DRAWS = 4  # of a noise that is not Gaussian
SHRINK = 0.1  # ε of `_resampled`; a smaller one would magnify rounding errors
LATTICE_POINTS = 37  # a prime, so that each noise takes that many values
LINE_POINTS = 13  # for one noise
LATTICE_NOISES = 3  # at most, that so few points cover well

Rule = tuple[Tensor, Tensor]  # noises [S, N, n] for `Simulator.replay`, and their weights [S, N]


def independent_rule(simulator: Simulator, count: int) -> Rule:
    """A whole frame of its own for each of `count` steps, so that their errors are independent."""
    if simulator.env.overrides("draw_noise"):
        return _resampled(simulator.diffusion_noise, count)
    size = simulator.replay_size
    frames = torch.linalg.qr(simulator.normals(count, size, size)).Q
    return _spherical(simulator, frames.transpose(0, 1))


def replay_rule(simulator: Simulator, turns: Tensor, directions: int) -> Rule:
    """A rule for steps that are smooth in the noise, at a cost free of n.

    Each of N replays looks along a few `directions` of one random frame, and the next of `turns`
    [N] along the next few. So what one replay of a path misses, its neighbours make up.
    """
    if simulator.env.overrides("draw_noise"):
        return _resampled(simulator.diffusion_noise, len(turns))
    size = simulator.replay_size
    directions = min(directions, size)
    frame = torch.linalg.qr(simulator.normals(size, size)).Q
    chosen = turns * directions + torch.arange(directions, device=turns.device)[:, None]
    return _spherical(simulator, frame[chosen % size])


def lattice_rule(simulator: Simulator, count: int, size: int | None = None) -> Rule:
    """A rule for `count` steps that are far from linear in a few normal noises.

    It is a rank-1 lattice, shifted at random for each step, so it is unbiased. Its normals are
    widened and weighted back, which reaches rare moves and makes the integrand periodic, as a
    lattice needs. The noise 0 takes the weight that is left, so constants are exact.
    """
    size, like = size or simulator.replay_size, simulator.like
    shifts = like.new_empty(count, size).uniform_(generator=simulator.generator)
    uniforms = ((_lattice(size).to(like)[:, None] + shifts) % 1).clamp(1e-6, 1 - 1e-6)
    normals, width = torch.special.ndtri(uniforms), 1 + 2 / max(size, 2)
    densities = width**size * torch.exp((1 - width**2) / 2 * normals.double().square().sum(-1))
    weights = densities / len(normals)
    noises = torch.cat([torch.zeros_like(normals[:1]), width * normals])
    return noises, torch.cat([1 - weights.sum(0, keepdim=True), weights])


@cache
def _lattice(size: int) -> Tensor:
    """Korobov's points i·(1, g, g², …)/N mod 1, for the g with the least worst-case error P₂."""
    count = LATTICE_POINTS if size > 1 else LINE_POINTS
    powers = torch.tensor([[pow(g, k, count) for k in range(size)] for g in range(2, count)])
    points = (torch.arange(count)[:, None, None] * powers % count) / count
    errors = (1 + 6 * (points**2 - points + 1 / 6)).prod(-1).mean(0)
    return points[:, errors.argmin()]


def wealth_rule(
    simulator: Simulator, states: State, actions: Tensor, ends: Tensor, lattice: bool = False
) -> Rule:
    """A rule for a portfolio that takes `actions` [N, m] in `states` [N], under Gaussian noise.

    Nearly all of J's curvature lies along the one direction of the noise that moves wealth, which
    a few random directions measure badly. So that direction is found by trial steps and gets the
    rule for one noise. The rest of the noise is one mirrored draw. The product is unbiased.
    """
    size, count = simulator.replay_size, len(ends)
    axes = torch.eye(size + 1, size).to(ends)[:, None].expand(-1, count, -1)
    wealth = simulator.replay(states, actions[None], ends, axes, axes[..., 0])[0].x[..., 0, :, 0]
    slopes = (wealth[:size] - wealth[size]).T.nan_to_num(0, 0, 0).double() + 1e-100
    along = (slopes / slopes.norm(dim=-1, keepdim=True)).to(ends)
    steps, weights = (
        lattice_rule(simulator, count, 1)
        if lattice
        else _spherical(simulator, ends.new_ones(1, count, 1))
    )
    rest = simulator.normals(count, size)
    rest = rest - along * (rest * along).sum(-1, keepdim=True)
    return torch.cat([steps * along + rest, steps * along - rest]), weights.repeat(2, 1) / 2


def _spherical(simulator: Simulator, directions: Tensor) -> tuple[Tensor, Tensor]:
    """Zero, and mirrored pairs ±ρu along orthogonal `directions` u [r, ..., n], ρ² ~ χ²(n + 2).

    The mirror cancels the O(√Δt) noise in J(next), and a whole frame (r = n) the O(Δt) noise too.
    With that radius the estimate is unbiased for any J, and with a whole frame it is exact for a
    cubic one (Genz and Monahan's stochastic spherical-radial rule).
    """
    count, *shape, size = directions.shape
    squared = simulator.normals(size + 2, *shape).square().sum(0)
    arms = directions * squared.sqrt()[..., None]
    share = (0.5 * size / count / squared.double()).expand(2 * count, *shape)
    noises = torch.cat([torch.zeros_like(arms[:1]), arms, -arms])
    return noises, torch.cat([1 - share.sum(0, keepdim=True), share])


def _resampled(draw: Callable[..., Tensor], *shape: int) -> tuple[Tensor, Tensor]:
    """Draws z of a skewed noise, which has no mirror image.

    A small mirrored pair ±εz measures the part of J(next) that is linear in z, and takes it out.
    That part has mean zero, and the pair's own bias is ε² of the effect of skewness.
    """
    draws = draw(DRAWS, *shape)
    ones = torch.ones_like(draws[..., 0], dtype=torch.float64) / DRAWS
    noises = torch.cat([draws, SHRINK * draws, -SHRINK * draws])
    return noises, torch.cat([ones, -ones / (2 * SHRINK), ones / (2 * SHRINK)])
