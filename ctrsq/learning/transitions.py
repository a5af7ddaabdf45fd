"""The steps that one update learns from."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.rollout import State, Trajectory


class Transitions(NamedTuple):
    """K states from each of B episodes, in order of time, and what followed each.

    An observed step has one successor, and a replayed one has S.
    """

    states: State  # [K, B]
    actions: Tensor  # [K, B, m]
    successors: State  # [S, K, B]
    weights: Tensor  # [S, K, B], summing to 1 over S
    stretch: Tensor  # [K, B], how many of the episode's steps each of these stands for
    neutral: Tensor | None = None  # [K, B], each step's b₁·n·Δt, if there is a neutral reward

    @staticmethod
    def observed(trajectory: Trajectory) -> "Transitions":
        states, actions = trajectory
        successors = states.at((None, slice(1, None)))
        weights = torch.ones_like(successors.t, dtype=torch.float64)
        return Transitions(
            states.at(slice(-1)), actions, successors, weights, torch.ones_like(states.t[1:])
        )

    def with_neutral_reward(self, env: Env) -> "Transitions":
        if not env.overrides("neutral_reward"):
            return self
        ends = self.successors.t[0]
        return self._replace(neutral=self.states.neutral_gain(env, self.actions, ends))

    @property
    def dt(self) -> Tensor:
        """[K, B]."""
        return self.successors.t[0] - self.states.t

    def episodes(self, index: slice | Tensor) -> "Transitions":
        return Transitions(
            self.states.at((slice(None), index)),
            self.actions[:, index],
            self.successors.at((slice(None), slice(None), index)),
            self.weights[:, :, index],
            self.stretch[:, index],
            None if self.neutral is None else self.neutral[:, index],
        )

    def split(self, parts: int) -> list["Transitions"]:
        paths = self.states.t.shape[1]
        bounds = [paths * part // parts for part in range(parts + 1)]
        return [self.episodes(slice(start, stop)) for start, stop in pairwise(bounds)]

    def finite(self) -> Tensor:
        """Which episodes [B] hold no NaN or infinity."""
        ends = self.successors.x.sum(-1) + self.successors.net_reward
        return torch.isfinite(ends.flatten(0, 1).sum(0))
