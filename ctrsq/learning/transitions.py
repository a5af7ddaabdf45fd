"""Steps with their successors, and the martingale increments along them."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.models import QFunction, ValueFunction
from ctrsq.rollout import State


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
    def observed(states: State, actions: Tensor) -> "Transitions":
        """From the two parts of a `Trajectory`."""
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


class Increments(NamedTuple):
    """The terms of δ = J(next) − J + (b₁n − q)·Δt, each [K, B]. δ carries no gradient."""

    value: Tensor  # in the valuation's unit
    q: Tensor
    delta: Tensor


def increments(value: ValueFunction, q: QFunction, steps: Transitions) -> Increments:
    """δ of each step, with J(next) averaged over its successors."""
    now, unit = value(steps.states)
    rates = q(steps.states)(steps.actions[None])[0]
    with torch.no_grad():
        change = torch.zeros_like(now) if steps.neutral is None else steps.neutral.to(now)
        for index, weights in enumerate(steps.weights):
            change = change + weights * (value(steps.successors.at(index)).value - now)
        delta = (change / unit).to(rates.dtype) - rates * steps.dt
    return Increments((now / unit).to(rates.dtype), rates, delta)
