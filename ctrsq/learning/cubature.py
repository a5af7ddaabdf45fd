"""Noises for replaying a step, with weights whose sum over J(next) estimates its expectation."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctrsq.rollout import Simulator

DRAWS = 4  # of a noise that is not Gaussian
SHRINK = 0.1


def replay_noise(simulator: Simulator, nodes: int, paths: int) -> tuple[Tensor, Tensor]:
    """Noises [S, nodes, paths, n] for `Simulator.step`, and their weights [S, nodes, paths]."""
    if simulator.env.overrides("draw_noise"):
        return _resampled(simulator.noise, nodes, paths)
    frames = torch.linalg.qr(simulator.noise(nodes, simulator.noise_size)).Q
    return _spherical(simulator, frames.transpose(0, 1)[:, :, None].expand(-1, -1, paths, -1))


def replay_rule(simulator: Simulator, turns: Tensor, directions: int) -> tuple[Tensor, Tensor]:
    """Noises [S, N, n] for `Simulator.replay`, and their weights [S, N], at a cost free of n.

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
