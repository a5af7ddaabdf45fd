"""Weights with limits on the sums of groups of them, such as sectors."""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs.actions import ActionSet, Sum, Weights, shift_to_sum
from ctrsq.envs.constant import Constant


class GroupedWeights(Weights):
    """Each of `groups` has `members`, by position, and the `low` and `high` of their sum, or None.

    The groups must not overlap, and the limits must be possible: `limited_weights` sees to both.
    """

    def __init__(
        self, size: int, min_weight: Any, max_weight: Any, groups: list[dict[str, Any]]
    ) -> None:
        super().__init__(size, min_weight, max_weight)
        self.groups = groups
        members = [group["members"] for group in groups]
        alone = [{"members": [i]} for i in range(size) if not any(i in each for each in members)]
        sums = self._reachable_sums([*groups, *alone])
        low, high = list(self.low), list(self.high)
        for block in sums:
            for i in block.members:
                others = [j for j in block.members if j != i]
                low[i] = max(low[i], block.low - math.fsum(self.high[j] for j in others))
                high[i] = min(high[i], block.high - math.fsum(self.low[j] for j in others))
        ActionSet.__init__(self, list(map(min, low, high)), high)
        self.dimension, self.sums = size - 1, [*self.sums, *sums[: len(groups)]]
        # The groups are laid out as rows of one length, padded with entries that are fixed at 0.
        width = max(map(len, members))
        slots = torch.zeros(len(groups), width, size, dtype=torch.float64)
        for row, own in enumerate(members):
            slots[row, range(len(own)), own] = 1
        self._rows, self._members = slots.shape[:2], Constant(slots.sum(1))
        self._slots, self._alone = Constant(slots.flatten(0, 1)), Constant(1 - slots.sum((0, 1)))
        self._row_limits = Constant(
            torch.stack([slots @ self._low.value, slots @ self._high.value])
        )
        self._sum_limits = Constant(list(zip(*(block[1:] for block in self.sums[1:]), strict=True)))

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"groups": self.groups}

    def project(self, a: Tensor) -> Tensor:
        """The nearest weights are clamp(a − ν), where a group at a limit has a ν of its own.

        Moving a group to either of its limits gives bounds on its members. Within those, the whole
        is projected as if there were no groups. All is in float64, for points that lie far out.
        """
        point = a.detach().double()
        slots, alone = self._slots.like(point), self._alone.like(point)
        rows = (point @ slots.T).unflatten(-1, self._rows)[..., None, :, :]
        least, most = self._row_limits.like(point)
        shifts = shift_to_sum(rows, least, most, self._sum_limits.like(point)[..., None])
        bounds = torch.clamp(rows - shifts, least, most).flatten(-2) @ slots
        low = bounds[..., 0, :] + alone * self._low.like(point)
        high = bounds[..., 1, :] + alone * self._high.like(point)
        moved = point - shift_to_sum(point, low, high, 1.0)
        weights = torch.clamp(moved, low, high)
        result = self.clamp(weights.to(a.dtype))
        if not a.requires_grad:
            return result
        return result + self._follow(a - a.detach(), weights, moved != weights)

    def _follow(self, change: Tensor, weights: Tensor, held: Tensor) -> Tensor:
        """The projection's derivative, applied to `change`. `held` weights are at a limit.

        Those that are inside their own limits move, keeping the sum of each group that is at a
        limit, and the sum of the rest.
        """
        free = (weights > self._low.like(weights) + 1e-12) & (
            weights < self._high.like(weights) - 1e-12
        )
        pooled, loose = (free & held).to(change.dtype), (free & ~held).to(change.dtype)
        members = self._members.like(change)
        group_means = (change * pooled) @ members.T / (pooled @ members.T).clamp(min=1)
        mean = (change * loose).sum(-1, keepdim=True) / loose.sum(-1, keepdim=True).clamp(min=1)
        return pooled * (change - group_means @ members) + loose * (change - mean)

    def _reachable_sums(self, blocks: list[dict[str, Any]]) -> list[Sum]:
        """What each block's own limits, its members' and the other blocks' leave it."""

        def own(block: dict[str, Any], side: str, tighter: Any) -> float:
            total = math.fsum(getattr(self, side)[i] for i in block["members"])
            return total if block.get(side) is None else tighter(total, block[side])

        lows = [own(block, "low", max) for block in blocks]
        highs = [own(block, "high", min) for block in blocks]
        slack, room = 1 - math.fsum(lows), math.fsum(highs) - 1
        return [
            Sum(
                block["members"], min(max(low, high - room), high), max(min(high, low + slack), low)
            )
            for block, low, high in zip(blocks, lows, highs, strict=True)
        ]
