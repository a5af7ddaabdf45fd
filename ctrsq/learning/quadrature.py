"""Noises on which to replay a step, with weights that give an expectation without bias."""

from functools import cache

import torch
from torch import Tensor

from ctrsq.models import ValueFunction
from ctrsq.rollout import Simulator, State

FEW = 4  # noises; a replay looks along two directions of so few, and along one of more
DRAWS = 4  # of any other noise
SHRINK = 0.1  # ε of `_skewed`; a smaller one would magnify rounding errors
CHUNK = 24_000  # states that are valued at once, so that the work stays in the cache

Rule = tuple[Tensor, Tensor]  # noises [S, N, n] for `Simulator.replay`, and their weights [S, N]


def expected_worth(
    simulator: Simulator, value: ValueFunction, states: State, actions: Tensor, ends: Tensor
) -> Tensor:
    """The worth [P, N] of a step from `states` [N] under each of `actions`, on common noise."""
    noises, weights = replay_rule(simulator, len(ends))
    width = len(noises) * len(actions) * simulator.branches * (1 + states.x.shape[1] // 16)
    parts, size = [], max(1, CHUNK // width)
    for some in (slice(first, first + size) for first in range(0, len(ends), size)):
        rule = noises[:, some], weights[:, some]
        after, chances = simulator.replay(states.at(some), actions[:, some], ends[some], *rule)
        parts.append(value.expect(value.worth(after), chances))
    return torch.cat(parts, 1) + states.neutral_gain(simulator.env, actions, ends)


def replay_rule(simulator: Simulator, count: int) -> Rule:
    """A rule for each of `count` steps: two mirrored pairs along one or two random directions.

    The mirror cancels the noise of order √Δt in J(next). One pair lies inside the mean square
    radius and one outside, weighted to give that mean exactly, which cancels the order Δt too.
    """
    if simulator.env.overrides("draw_noise"):
        return _skewed(simulator.diffusion_noise(DRAWS, count))
    size, like = simulator.replay_size, simulator.like
    if size == 0:
        return like.new_zeros(1, count, 0), like.new_ones(1, count)
    directions = _frame(simulator.normals(2 if 1 < size <= FEW else 1, count, size))
    cumulative, table = (each.to(like) for each in _pairs(size))
    lots = like.new_empty(directions.shape[:2]).uniform_(generator=simulator.generator)
    inner, outer, share = table[torch.searchsorted(cumulative, lots)].unbind(-1)
    arms = torch.cat([directions * inner[..., None], directions * outer[..., None]])
    weights = torch.cat([1 - share, share]) / len(arms)
    return torch.cat([arms, -arms]), weights.repeat(2, 1)


def _frame(normals: Tensor) -> Tensor:
    """Orthonormal directions, by Gram and Schmidt."""
    frame: list[Tensor] = []
    for vector in normals:
        for earlier in frame:
            vector = vector - earlier * (vector * earlier).sum(-1, keepdim=True)
        frame.append(vector / vector.norm(dim=-1, keepdim=True).clamp(min=1e-30))
    return torch.stack(frame)


@cache
def _pairs(size: int) -> tuple[Tensor, Tensor]:
    """Cumulative chances [G], and rows [G, 3] of two radii and the outer one's weight.

    Any law with mean 0 is a mixture of two-point laws with mean 0, in which u < 0 < v has a chance
    in proportion to (v − u)·p(u)·p(v). Here the law is that of |z|² − n, on a fine grid.
    """
    middle = size**0.5
    radii = (torch.arange(round(40 * (middle + 6))).double() + 0.5)[-480:] / 40
    chances = torch.softmax((size - 1) * radii.log() - radii**2 / 2, 0)
    radii = radii * (size / (chances @ radii**2)).sqrt()
    inside = radii < middle
    inner, outer = torch.cartesian_prod(radii[inside], radii[~inside]).T
    span = outer**2 - inner**2
    cumulative = (span * torch.outer(chances[inside], chances[~inside]).flatten()).cumsum(0)
    return cumulative / cumulative[-1], torch.stack([inner, outer, (size - inner**2) / span], -1)


def _skewed(draws: Tensor) -> Rule:
    """For draws z of a noise that has no mirror image.

    A small mirrored pair ±εz measures the part of J(next) that is linear in z, and takes it out.
    That part has mean zero, and the pair's own bias is ε² of the effect of skewness.
    """
    ones = torch.ones_like(draws[..., 0]) / len(draws)
    noises = torch.cat([draws, SHRINK * draws, -SHRINK * draws])
    return noises, torch.cat([ones, -ones / (2 * SHRINK), ones / (2 * SHRINK)])
