"""Convex action sets."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.constant import Limit
from ctrsq.errors import CtrsqError
from ctrsq.specs import Described, Spec


class Sum(NamedTuple):
    """Limits on the sum of some components of the action."""

    members: list[int]
    low: float
    high: float


class ActionSet(Described):
    """A convex set of actions of width `size`, inside the box from `low` to `high`."""

    sums: Sequence[Sum] = ()  # all that narrows that box
    weights = slice(0)  # the components that sum to 1; the last of them ends the action

    def __init__(self, low: list[float], high: list[float]) -> None:
        self.low, self.high = low, high
        self.size = len(low)
        self.dimension = self.size  # how many components can be chosen freely
        self.bounded = all(map(math.isfinite, low + high))
        self.unlimited = not any(map(math.isfinite, low + high))
        self._low, self._high = Limit(low, high), Limit(high, low)

    def project(self, a: Tensor) -> Tensor:
        """The nearest action in the set, for each of `a` [..., size]."""
        return self.clamp(a)

    def clamp(self, a: Tensor) -> Tensor:
        return a if self.unlimited else torch.clamp(a, self._low.like(a), self._high.like(a))

    def complete(self, change: Tensor) -> Tensor:
        """Extend a change [..., dimension] of the free components to all of them."""
        if self.dimension == self.size:
            return change
        return torch.cat([change, -change[..., self.weights].sum(-1, keepdim=True)], -1)

    def from_free(self, free: Tensor) -> Tensor:
        """Actions [..., size] from their free components. The last weight is what is left."""
        if self.dimension == self.size:
            return free
        return torch.cat([free, 1 - free[..., self.weights].sum(-1, keepdim=True)], -1)

    def tangent(self, change: Tensor) -> Tensor:
        """`change` [..., size], without the part that would alter the sum of the weights."""
        if self.dimension == self.size:
            return change
        others, tied = change[..., : self.weights.start], change[..., self.weights]
        return torch.cat([others, tied - tied.mean(-1, keepdim=True)], -1)

    def common_unit(self, units: Tensor) -> Tensor:
        """`units` [size], with one for all the weights, as none of them can move alone."""
        if self.dimension == self.size:
            return units
        tied = units[self.weights]
        return torch.cat([units[: self.weights.start], tied.median().expand_as(tied)])

    @property
    def griddable(self) -> bool:
        return self.bounded and self.dimension <= 2

    def center(self) -> Tensor:
        """A neutral action [size], in float64: the middle of a range, else the nearest to 0."""
        middle = (self._low.value + self._high.value) / 2
        return self.project(middle.nan_to_num(0.0, 0.0, 0.0))

    def grid(self, points: int | None = None) -> tuple[Tensor, Tensor]:
        """Nodes [G, size] over a bounded set, `points` a side, and their trapezoid weights [G]."""
        points = points or (257 if self.dimension == 1 else 41)
        nodes, weights = [], torch.ones(1, dtype=torch.float64)
        for low, high in zip(self.low[: self.dimension], self.high, strict=False):
            nodes.append(torch.linspace(low, high, points, dtype=torch.float64))
            widths = torch.full_like(nodes[-1], (high - low) / (points - 1))
            widths[[0, -1]] /= 2
            weights = torch.outer(weights, widths).flatten()
        actions = self.from_free(torch.cartesian_prod(*nodes).reshape(-1, self.dimension))
        if self.dimension == self.size:
            return actions, weights
        inside = (actions[:, -1] >= self.low[-1] - 1e-9) & (actions[:, -1] <= self.high[-1] + 1e-9)
        return self.project(actions[inside]), weights[inside]


class Box(ActionSet):
    """Actions with low ≤ a ≤ high in each component.

    Args:
        low: The least value of each component, `[m]`. It may be minus infinity.
        high: The greatest value of each component, `[m]`. It may be infinity.

    Examples:
        >>> Box([-1.0, 0.0], [1.0, math.inf]).project(torch.tensor([[3.0, 3.0]]))
        tensor([[1., 3.]])
    """

    def __init__(self, low: Any, high: Any) -> None:
        low = checks.vector("Box's low", low, infinite=True)
        high = checks.vector("Box's high", high, infinite=True)
        if len(low) != len(high):
            raise CtrsqError(f"Box's low has {len(low)} entries, but its high has {len(high)}.")
        if any(lower >= upper for lower, upper in zip(low, high, strict=True)):
            raise CtrsqError(f"Box's low {low} must be below its high {high} in every entry.")
        super().__init__(low, high)

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high}


class Reals(ActionSet):
    """Actions that have no limits.

    Args:
        size: The number m of components.

    Examples:
        >>> Reals(2).project(torch.tensor([[-50.0, 3.0]]))
        tensor([[-50.,   3.]])
    """

    def __init__(self, size: int = 1) -> None:
        size = checks.count("The size of Reals", size, most=checks.MAX_DIMENSION)
        super().__init__([-math.inf] * size, [math.inf] * size)

    def arguments(self) -> dict[str, Any]:
        return {"size": self.size}


class Weights(ActionSet):
    """Shares of wealth that sum to 1, each within its limits. Wealth is the state's first entry."""

    weights = slice(0, None)

    def __init__(self, size: int, min_weight: Any = None, max_weight: Any = None) -> None:
        size = checks.count("The number of holdings", size, least=2, most=checks.MAX_DIMENSION)
        self.min_weight = _limits("min_weight", min_weight, size)
        self.max_weight = _limits("max_weight", max_weight, size)
        low, high = self.min_weight or [-math.inf] * size, self.max_weight or [math.inf] * size
        _check_feasible(low, high)
        # Each weight is also limited by what the others can take, so one side bounds the set.
        super().__init__(
            [min(max(low[i], _remainder(high, i)), high[i]) for i in range(size)],
            [max(min(high[i], _remainder(low, i)), low[i]) for i in range(size)],
        )
        self.dimension = size - 1
        self.sums = [Sum(list(range(size)), 1.0, 1.0)]

    def arguments(self) -> dict[str, Any]:
        return {"size": self.size, "min_weight": self.min_weight, "max_weight": self.max_weight}

    def project(self, a: Tensor) -> Tensor:
        if self.unlimited or self.size == 2:
            return super().project(a - (a.sum(-1, keepdim=True) - 1) / self.size)
        shift = shift_to_sum(a, self._low.like(a), self._high.like(a), 1.0)
        return super().project(self._settle(super().project(a - shift)))

    def _settle(self, weights: Tensor) -> Tensor:
        """Restore the sum, by each weight's room to move, where a far point has cost it digits."""
        missing = 1 - weights.sum(-1, keepdim=True)
        room = torch.where(missing > 0, self._high.like(weights), self._low.like(weights)) - weights
        lost = missing.abs() > 16 * torch.finfo(weights.dtype).eps
        share = missing.abs() / room.sum(-1, keepdim=True).abs().clamp(min=1e-9)
        return weights + (room * share.clamp(max=1) * lost).detach()

    def center(self) -> Tensor:
        return self.project(torch.full((self.size,), 1 / self.size, dtype=torch.float64))


class BoxAndWeights(ActionSet):
    """The components of a `box`, such as a withdrawal, and then the weights of a `mix`."""

    def __init__(self, box: Box | Spec, mix: Weights | Spec) -> None:
        self.box = box if isinstance(box, Box) else Box.from_spec(box)
        self.mix = mix if isinstance(mix, Weights) else Weights.from_spec(mix)
        super().__init__(self.box.low + self.mix.low, self.box.high + self.mix.high)
        self.dimension, self.weights = self.size - 1, slice(self.box.size, None)
        self.sums = [
            each._replace(members=[self.box.size + i for i in each.members])
            for each in self.mix.sums
        ]

    def arguments(self) -> dict[str, Any]:
        return {"box": self.box.spec(), "mix": self.mix.spec()}

    def project(self, a: Tensor) -> Tensor:
        levels, weights = a.split([self.box.size, self.mix.size], -1)
        return torch.cat([self.box.project(levels), self.mix.project(weights)], -1)

    def center(self) -> Tensor:
        return torch.cat([self.box.center(), self.mix.center()])


def shift_to_sum(a: Tensor, low: Tensor, high: Tensor, total: Tensor | float) -> Tensor:
    """The ν [..., 1] with Σ clamp(a − ν) = total. The sum falls piecewise linearly as ν grows."""
    kinks, order = torch.cat([a - high, a - low], -1).sort(-1)
    free = torch.where(order < a.shape[-1], 1.0, -1.0).to(a.dtype).cumsum(-1)[..., :-1]
    widths = kinks[..., 1:] - kinks[..., :-1]
    falls = free * widths
    excess = high.sum(-1, keepdim=True) - total - (falls.cumsum(-1) - falls)  # where a piece starts
    sloped = torch.minimum(excess.clamp(min=0) / free.clamp(min=1), widths)
    travelled = torch.where(free > 0, sloped, widths * (excess > 0))  # a flat piece may be vast
    return kinks[..., :1] + travelled.sum(-1, keepdim=True)


def _limits(name: str, value: Any, size: int) -> list[float] | None:
    if value is None:
        return None
    limits = checks.vector(name, value)
    if len(limits) not in (1, size):
        raise CtrsqError(
            f"{name} has {len(limits)} entries for {size} holdings (cash counts as one, the last)."
        )
    return limits * (size // len(limits))


def _remainder(limits: list[float], index: int) -> float:
    return 1 - math.fsum(limits[:index] + limits[index + 1 :])


def _check_feasible(low: list[float], high: list[float]) -> None:
    if any(lower > upper for lower, upper in zip(low, high, strict=True)):
        raise CtrsqError(f"min_weight {low} exceeds max_weight {high}.")
    for name, total, sign in (("min_weight", sum(low), 1), ("max_weight", sum(high), -1)):
        if sign * (total - 1) > 1e-9:
            raise CtrsqError(
                f"{name} is impossible: over the {len(low)} holdings it sums to {total:g}, "
                "and the weights must sum to 1."
            )
