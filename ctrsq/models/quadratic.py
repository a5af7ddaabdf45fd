"""Action values that are concave and quadratic, on any convex action set."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from ctrsq.envs import ActionSet
from ctrsq.models.base import ActionValues
from ctrsq.models.scales import Scales
from ctrsq.rollout import State


class Shape(nn.Module):
    """A lower-triangular L, so that LLᵀ is the curvature across the free action components."""

    start: Tensor

    def __init__(self, actions: ActionSet) -> None:
        super().__init__()
        size = actions.dimension
        tied = actions.size - size  # a component that the others determine adds its own square
        start = torch.linalg.cholesky(torch.eye(size) + tied * torch.ones(size, size))
        self.register_buffer("start", start)
        self.log_diagonal = nn.Parameter(torch.zeros(size))
        self.below = nn.Parameter(torch.zeros(size, size))

    def forward(self) -> Tensor:
        below = self.below.tril(-1) / math.sqrt(len(self.start))
        return self.start @ (below + self.log_diagonal.exp().diag_embed())


class Quadratic(ActionValues):
    """q = −½ eᵀDLLᵀD e + κ(y − c)ᵀe, where e = a − c, in units of `unit`.

    The mode c is the projection of `aim` y onto the action set. So (y − c)ᵀe ≤ 0 over the set, and
    max q = 0 at c with no quadratic program. The diagonal D² is `stiffness()`, which is put off
    until needed because acting does without it, and κ is its mean.
    """

    def __init__(
        self,
        scales: Scales,
        state: State,
        aim: Tensor,
        unit: Tensor,
        stiffness: Callable[[], Tensor],
        shape: Shape,
    ) -> None:
        super().__init__(scales, state)
        self.aim, self.unit, self._stiffness, self._shape = aim, unit, stiffness, shape
        self.mode = self.actions.project(aim)

    @cached_property
    def stiffness(self) -> Tensor:
        return self._stiffness()

    @cached_property
    def factor(self) -> Tensor:
        return self._shape()

    @cached_property
    def _size(self) -> Tensor:
        """The geometric mean of L's diagonal."""
        return self.factor.detach().diagonal().log().mean().exp()

    @cached_property
    def _curvature(self) -> Tensor:
        return self.stiffness.detach().mean(-1) * self._size**2

    def advantage(self, action: Tensor) -> Tensor:
        error = (action - self.mode) / self.unit
        free = error[..., : self.actions.dimension] * self.stiffness.sqrt()
        value = -(free @ self.factor).square().sum(-1) / 2
        if self.actions.unlimited:
            return value
        return value + self._curvature * ((self.aim - self.mode) / self.unit * error).sum(-1)

    def displacement(self, noise: Tensor) -> Tensor:
        return self._unwhiten(noise * self._size)

    def probes(self, size: float, generator: torch.Generator) -> Tensor:
        change = size * self.displacement(self._normals(generator).sign())
        return self.actions.project(torch.stack([self.mode + change, self.mode - change]))

    def emphasis(self, action: Tensor) -> Tensor:
        return 1 / self._curvature

    def log_partition(self, heat: Tensor) -> Tensor:
        if not self.actions.unlimited:
            return super().log_partition(heat)
        units = self.unit[..., : self.actions.dimension].abs()
        variances = heat[..., None] * units**2 / (self.stiffness * self.factor.diagonal() ** 2)
        return torch.log(2 * math.pi * variances).sum(-1) / 2

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        """Exact on an unlimited set. Where a grid cannot cover the limits, a projected Gaussian."""
        if self.actions.griddable:
            return super().sample(heat, generator)
        deviation = (heat[..., None] / self.stiffness).sqrt()
        return self.actions.project(self.aim + self._unwhiten(self._normals(generator), deviation))

    def _normals(self, generator: torch.Generator | None) -> Tensor:
        shape = (*self.mode.shape[:-1], self.actions.dimension)
        return self.mode.new_empty(shape).normal_(generator=generator)

    def _unwhiten(self, noise: Tensor, deviation: Tensor | float = 1.0) -> Tensor:
        identity = torch.eye(len(self.factor), dtype=noise.dtype, device=noise.device)
        inverse = torch.linalg.solve_triangular(self.factor, identity, upper=False)
        return self.actions.complete(noise @ inverse * deviation) * self.unit
