"""Action values for levels beside weights, such as a withdrawal beside a mix."""

from functools import cached_property

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import BEYOND, LEAST_SLOPE, Quadratic

LEVEL_SHARE = 0.3  # of probes, that move the levels
LEVEL_REACH = 0.3  # of a probe's usual length; a long one would misplace a lopsided peak


class Blockwise(Quadratic):
    """A quadratic q whose two blocks are probed apart, each with its own curvature and weight.

    A level often sits at a limit with a steep slope, while the weights are inside theirs and need a
    gentle one to be exact. In a joint probe, the error in the first would bury the second.
    """

    @cached_property
    def _is_level(self) -> Tensor:
        """[m]."""
        return torch.arange(self.actions.size, device=self.mode.device) < self.actions.weights.start

    @cached_property
    def _reach(self) -> Tensor:
        return torch.where(self._is_level, LEVEL_REACH, 1.0).to(self.mode)

    @cached_property
    def _curvatures(self) -> Tensor:
        """[..., 2]. A free weight moves the last one too, so its curvature is that of two."""
        each = self.stiffness.detach() * self._shape.matrix().square().sum(0)
        levels, weights = each.tensor_split([self.actions.weights.start], -1)
        return torch.stack([levels.mean(-1), weights.mean(-1) / 2], -1)

    def _linear_part(self, action: Tensor) -> Tensor:
        each = self._curvatures + LEAST_SLOPE * self.scales.rate_unit()
        slopes = torch.where(self._is_level, each[..., :1], each[..., 1:])
        return (slopes * (self.aim - self.mode) / self.unit * self._error(action)).sum(-1)

    def _direction(self, generator: torch.Generator) -> Tensor:
        lots = torch.empty_like(self.mode[..., :1]).uniform_(generator=generator)
        signs = self._normals(generator).sign()
        moved = self._is_level == (lots < LEVEL_SHARE)
        return self.actions.complete(signs) * moved * self._reach * self.unit * 2**0.5

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distances = self._means((self._error(action) / self._reach).square())
        reach = self._means(self._reach.square())
        each = 1 / (self._curvatures * reach * (distances / 2 + near) * self._slacks())
        return each.gather(-1, distances.argmax(-1, keepdim=True))[..., 0]

    def importance(self) -> Tensor:
        return (self._curvatures / self._slacks()).sum(-1)

    def _slacks(self) -> Tensor:
        beyond = self.actions.tangent((self.aim - self.mode) / self.unit)
        return 1 + BEYOND * self._means(beyond.square())

    def _means(self, each: Tensor) -> Tensor:
        """From [..., m] to each block's mean [..., 2]."""
        blocks = each.tensor_split([self.actions.weights.start], -1)
        return torch.stack([block.mean(-1) for block in blocks], -1)
