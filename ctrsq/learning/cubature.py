"""Noises for replaying a step, with weights whose sum over J(next) estimates its expectation."""

import torch
from torch import Tensor

from ctrsq.rollout import Simulator

DRAWS = 4  # of a noise that is not Gaussian
SHRINK = 0.1


def replay_noise(simulator: Simulator, nodes: int, paths: int) -> tuple[Tensor, Tensor]:
    """Noises [S, nodes, paths, n] and their weights [S, nodes, paths]."""
    rule = _resampled if simulator.env.overrides("draw_noise") else _gaussian
    return rule(simulator, nodes, paths)


def _gaussian(simulator: Simulator, nodes: int, paths: int) -> tuple[Tensor, Tensor]:
    """Zero, and mirrored pairs ±ρu along n orthogonal directions u, with ρ² ~ χ²(n + 2).

    The mirror cancels the O(√Δt) noise in J(next), and the frame the O(Δt) noise. With that radius
    the estimate is unbiased for any J, and exact for a cubic one (Genz and Monahan's stochastic
    spherical-radial rule).
    """
    size, like = simulator.noise_size, simulator.like
    frames = torch.linalg.qr(simulator.noise(nodes, size)).Q.transpose(0, 1)[:, :, None]
    normals = like.new_empty(size + 2, nodes, paths).normal_(generator=simulator.generator)
    squared = normals.square().sum(0)
    arms = frames * squared.sqrt()[..., None]
    share = (0.5 / squared.double()).expand(2 * size, nodes, paths)
    noises = torch.cat([torch.zeros_like(arms[:1]), arms, -arms])
    return noises, torch.cat([1 - share.sum(0, keepdim=True), share])


def _resampled(simulator: Simulator, nodes: int, paths: int) -> tuple[Tensor, Tensor]:
    """Draws z of a skewed noise, which has no mirror image.

    A small mirrored pair ±εz measures the part of J(next) that is linear in z, and takes it out.
    That part has mean zero, and the pair's own bias is ε² of the effect of skewness.
    """
    draws = simulator.noise(DRAWS, nodes, paths)
    ones = torch.ones_like(draws[..., 0], dtype=torch.float64) / DRAWS
    noises = torch.cat([draws, SHRINK * draws, -SHRINK * draws])
    return noises, torch.cat([ones, -ones / (2 * SHRINK), ones / (2 * SHRINK)])
