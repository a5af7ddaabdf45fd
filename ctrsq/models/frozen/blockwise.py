"""Action values for levels beside weights, such as a withdrawal beside a mix."""

from functools import cached_property

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import LEAST_SLOPE, Quadratic


class Blockwise(Quadratic):
    """A quadratic q in which each of the two blocks has its own slope at a limit."""

    @cached_property
    def _is_level(self) -> Tensor:
        """[m]."""
        return torch.arange(self.actions.size, device=self.mode.device) < self.actions.weights.start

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
