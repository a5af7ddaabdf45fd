"""An env made of plain functions."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import ActionSet, Box, Env

Formula = Callable[[Tensor, Tensor, Tensor], Tensor]  # of t [B], x [B, d] and a [B, m]


class Formulas(Env):
    """The keywords are those of `Env`, and its methods as functions."""

    def __init__(
        self, x0: Any, horizon: float, steps: int, actions: ActionSet, **parts: Any
    ) -> None:
        schema = {key: parts.pop(key, None) for key in ("noises", "held", "limits")}
        super().__init__(x0, horizon, steps, actions=actions, **schema)
        vars(self).update(parts)


def noise_of(*deviations: float) -> Formula:
    """A constant diffusion with a noise for each state, or with one alone for all that have any."""
    noisy = sum(map(bool, deviations))
    if noisy == 1 and len(deviations) > 1:
        return lambda t, x, a: x.new_tensor(deviations)[:, None].expand(len(x), -1, 1)
    return lambda t, x, a: x.new_tensor(deviations).expand_as(x)


def summed(parts: Sequence[Env]) -> Env:
    """Independent problems of one state and one action each, on one clock. Their rewards add up."""

    def each(method: str, t: Tensor, x: Tensor, a: Tensor) -> list[Tensor]:
        columns = zip(parts, x.split(1, 1), a.split(1, 1), strict=True)
        return [getattr(part, method)(t, state, action) for part, state, action in columns]

    def terminal_reward(x: Tensor) -> Tensor:
        columns = zip(parts, x.split(1, 1), strict=True)
        return torch.stack([part.terminal_reward(state) for part, state in columns]).sum(0)

    return Formulas(
        [part.x0[0] for part in parts],
        parts[0].horizon,
        parts[0].steps,
        Box([part.actions.low[0] for part in parts], [part.actions.high[0] for part in parts]),
        drift=lambda *point: torch.cat(each("drift", *point), 1),
        diffusion=lambda *point: torch.cat(each("diffusion", *point), 1),
        reward=lambda *point: torch.stack(each("reward", *point)).sum(0),
        terminal_reward=terminal_reward,
    )
