"""Limits on the action that move with the state."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import ActionSet
from ctrsq.envs.constant import Constant
from ctrsq.errors import CtrsqError
from ctrsq.specs import Described


class StateLimits(Described, ABC):
    """Bounds on each component of the action, within the action set. They are plain data.

    The times t [...] may be left out where the limits do not depend on them.
    """

    @abstractmethod
    def bounds(
        self, x: Tensor, actions: ActionSet, t: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The least and the greatest action [..., m] in the states x [..., d]. Never low > high."""

    def clamp(self, a: Tensor, x: Tensor, actions: ActionSet, t: Tensor | None = None) -> Tensor:
        """The nearest action [..., m] within the bounds of the states x [..., d]."""
        return torch.clamp(a, *self.bounds(x, actions, t))

    def check(self, x0: list[float], actions: ActionSet) -> None:
        """Refuse limits that do not fit the env."""


class Limits(StateLimits):
    r"""Limits on each component of the action that move with the state x.

    $$
    \text{low} + \text{low slope} \cdot x \le a \le \text{high} + \text{high slope} \cdot x
    $$

    A side that is left out has no limit. The env's action set always holds as well, and wins where
    the two disagree.

    Args:
        low: The lower limit at x = 0, `[m]`. It may be infinite, and is 0 if only its slope is set.
        high: The upper limit at x = 0, likewise.
        low_slope: How the lower limit changes with the state, `[m, d]`.
        high_slope: How the upper limit changes with the state, `[m, d]`.

    Examples:
        To sell no more than the stock in x[0], and at most 5:

        >>> from ctrsq import Box
        >>> limits = Limits(high_slope=[[1.0]])
        >>> low, high = limits.bounds(torch.tensor([[2.0], [9.0]]), Box(0, 5))
        >>> high.flatten().tolist()
        [2.0, 5.0]
    """

    def __init__(
        self, low: Any = None, high: Any = None, low_slope: Any = None, high_slope: Any = None
    ) -> None:
        self.low_slope, self.high_slope = _rows("low", low_slope), _rows("high", high_slope)
        self.low, self.high = _levels("low", low), _levels("high", high)
        if self.low_slope is None and self.high_slope is None:
            raise CtrsqError("Limits needs low_slope or high_slope. Fixed limits are a ctrsq.Box.")
        self._sides = (
            _Affine(self.low, self.low_slope, -math.inf),
            _Affine(self.high, self.high_slope, math.inf),
        )

    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("low", "high", "low_slope", "high_slope")}

    def bounds(
        self, x: Tensor, actions: ActionSet, t: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        shape = (*x.shape[:-1], actions.size)
        low, high = (actions.clamp(side(x).expand(shape)) for side in self._sides)
        return torch.minimum(low, high), high

    def check(self, x0: list[float], actions: ActionSet) -> None:
        """Refuse sizes that do not fit the env, and a start at which no action is allowed."""
        if actions.dimension < actions.size:
            raise CtrsqError("limits needs actions that are a ctrsq.Box or ctrsq.Reals.")
        for name, value in self.arguments().items():
            wanted = [actions.size, len(x0)] if name.endswith("slope") else [actions.size]
            if value is not None and (given := list(torch.tensor(value).shape)) != wanted:
                raise CtrsqError(f"The {name} of limits must have shape {wanted}, not {given}.")
        start = torch.tensor(x0, dtype=torch.float64)
        lows, highs = (side(start).expand(actions.size).tolist() for side in self._sides)
        for index in range(actions.size):
            low, high = max(lows[index], actions.low[index]), min(highs[index], actions.high[index])
            if low > high or low == math.inf or high == -math.inf:
                raise CtrsqError(
                    f"limits leaves no action at the starting state {x0}: component {index} would "
                    f"have to be at least {low:g} and at most {high:g}."
                )


class _Affine:
    def __init__(
        self, level: list[float] | None, slope: list[list[float]] | None, absent: float
    ) -> None:
        self.level = Constant(level or [absent if slope is None else 0.0])
        self.slope = None if slope is None else Constant(slope)

    def __call__(self, x: Tensor) -> Tensor:
        level = self.level.like(x)
        return level if self.slope is None else level + x @ self.slope.like(x).T


def _levels(side: str, value: Any) -> list[float] | None:
    return None if value is None else checks.vector(f"the {side} of Limits", value, infinite=True)


def _rows(side: str, value: Any) -> list[list[float]] | None:
    if value is None:
        return None
    name = f"the {side}_slope of Limits"
    rows = [checks.vector(name, row) for row in checks.entries(name, value)]
    if len({len(row) for row in rows}) != 1:
        raise CtrsqError(f"Each row of {name} must have one entry for each state.")
    return rows
