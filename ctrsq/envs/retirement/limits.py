"""How much may be withdrawn, by year and wealth."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ctrsq.envs.actions import ActionSet
from ctrsq.envs.constant import Constant
from ctrsq.envs.limits import StateLimits


def year_of(t: Tensor, years: int) -> Tensor:
    """The index of the year that holds each time, allowing for rounding just below its start."""
    return (t + 1e-4).long().clamp(0, years - 1)


class WithdrawalLimits(StateLimits):
    """The `floor` is withdrawn even on credit. More must be covered by wealth and the `inflow`.

    Each list has an entry for each year. The withdrawal is the action's first component, and
    long-only weights follow it.
    """

    def __init__(self, floor: list[float], ceiling: list[float], inflow: list[float]) -> None:
        self.floor, self.ceiling, self.inflow = floor, ceiling, inflow
        self._table = Constant(list(zip(floor, ceiling, inflow, strict=True)))

    def arguments(self) -> dict[str, Any]:
        return {"floor": self.floor, "ceiling": self.ceiling, "inflow": self.inflow}

    def bounds(
        self, x: Tensor, actions: ActionSet, t: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        assert t is not None
        rows = functional.embedding(year_of(t, len(self.floor)), self._table.like(x))
        floor, ceiling, inflow = rows.split(1, -1)
        most, weights = torch.clamp(x + inflow, floor, ceiling), (0, actions.size - 1)
        return functional.pad(floor, weights, value=0.0), functional.pad(most, weights, value=1.0)
