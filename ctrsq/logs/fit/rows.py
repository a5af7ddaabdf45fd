"""A log as tensors: its augmented states, and its steps as the rows of a regression."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.rollout import State

CHUNK = 8192  # rows whose terms are held at once


class Rows(NamedTuple):
    """Steps, logged or simulated."""

    t: Tensor  # [N]
    x: Tensor  # [N, d]
    a: Tensor  # [N, m]
    dt: Tensor  # [N]
    rates: Tensor  # [N, D]: Δx/Δt and then, if it is to be learned, the reward

    @staticmethod
    def before(t: Tensor, x: Tensor, a: Tensor, dt: float) -> "Rows":
        """Steps that are yet to be taken, and so have no rates."""
        return Rows(t, x, a, torch.full_like(t, dt), x[:, :0])

    def at(self, index: Any) -> "Rows":
        return Rows(*(field[index] for field in self))

    def chunks(self) -> Iterator[tuple[slice, "Rows"]]:
        for first in range(0, len(self.t), CHUNK):
            some = slice(first, first + CHUNK)
            yield some, self.at(some)

    def sample(self, most: int) -> Tensor:
        """The indices of up to `most` rows, the same at every call."""
        return torch.randperm(len(self.t), generator=torch.Generator().manual_seed(0))[:most]


def is_regular(dt: Tensor) -> bool:
    return bool(dt.std(correction=0) <= 0.05 * dt.mean())


def steps_of(env: Env, log: TrajectoryLog, like: Tensor) -> tuple[Rows, Tensor]:
    """The log's steps in float64 on the CPU, and the episode [N] of each.

    The reward is among the rates unless the env's own will do: the log has none, or the same.
    """
    t, x, a = _checked(env, log)
    first = torch.ones_like(t, dtype=torch.bool)
    first[log.starts[1:] - 1] = False
    dt = t.diff()[first[:-1]]
    rates = x.diff(dim=0)[first[:-1]] / dt[:, None]
    t, x, a = t[first], x[first], a[first]
    if log.reward is not None:
        logged = torch.tensor(log.reward)[first]
        own = env.reward(t.to(like), x.to(like), a.to(like)).cpu()
        if not (own - logged).abs().max() <= 1e-4 * logged.abs().mean():
            rates = torch.cat([rates, logged[:, None]], 1)
    episode = np.repeat(np.arange(len(log.starts) - 1), np.diff(log.starts) - 1)
    return Rows(t, x, a, dt, rates), torch.from_numpy(episode)


def augment(env: Env, log: TrajectoryLog, like: Tensor) -> tuple[State, Tensor]:
    """Every row's augmented state, with no budget yet, and its action."""
    t, x, a = _checked(env, log)
    firsts, lasts = torch.tensor(log.starts[:-1]), torch.tensor(log.starts[1:] - 1)
    if log.reward is None:
        rate = env.reward(t.to(like), x.to(like), a.to(like)).cpu()
    else:
        rate = torch.tensor(log.reward)
    discount_factor = torch.exp(-env.discount * t)
    earned = discount_factor * rate * t.diff(append=t[-1:])
    earned[lasts] = 0
    before = earned.cumsum(0) - earned
    so_far = before - before[firsts].repeat_interleave(lasts - firsts + 1)
    states = State(t.clamp(max=env.horizon), x, so_far, discount_factor)
    return states.map(lambda field: field.to(like)), a.to(like)


def _checked(env: Env, log: TrajectoryLog) -> tuple[Tensor, Tensor, Tensor]:
    """The times, states and actions. An episode's last row repeats the action before it."""
    t, x, a = (torch.tensor(column, dtype=torch.float64) for column in (log.t, log.x, log.a))
    if t.min() < 0 or t.max() > env.horizon * (1 + 1e-6):
        raise CtrsqError(
            f"The log's times run from {t.min():g} to {t.max():g}, but they must lie between 0 "
            f"and the horizon, {env.horizon:g}. Set env.horizon, or count t from each start."
        )
    if t.max() < env.horizon * 0.9:
        raise CtrsqError(
            f"No episode of the log gets past t = {t.max():g}, so nothing is known about the time "
            f"up to the horizon, {env.horizon:g}. Set env.horizon."
        )
    lasts = torch.tensor(log.starts[1:] - 1)
    a[lasts] = a[lasts - 1]
    weights = a[:, env.actions.weights]
    if weights.numel() and (worst := (weights.sum(1) - 1).abs().max()) > 0.01:
        raise CtrsqError(
            "The log's a columns must be every holding's weight, but their sum is off 1 by "
            f"{worst:.3g}."
        )
    return t, x, a
