"""Action values that are concave and quadratic, on any convex action set."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor, nn

from ctrsq.envs import ActionSet
from ctrsq.models.base import ActionValues
from ctrsq.models.network import Layer
from ctrsq.models.scales import Scales
from ctrsq.rollout import State

BEYOND = 4.0  # how fast emphasis falls with the squared distance of the aim from the set
FLATTEST = 0.4  # of L's median singular value, as far as the shape of probes goes
LEAST_SLOPE = 0.2  # of κ, in rate units, so that a flat q keeps its aim near the set
LEAST_STIFFNESS = 0.02  # likewise; with none, a flat q would never move its peak again


def stiffness_from(scales: Scales, outputs: Tensor) -> Tensor:
    """A network's `outputs` as curvatures, within a factor of e⁶ of the usual one."""
    return scales.rate_unit() * (torch.exp(6 * torch.tanh(outputs / 3)) + LEAST_STIFFNESS)


class Shape(nn.Module):
    """A matrix L, so that LᵀL is the curvature across the free components of the action."""

    start: Tensor

    def __init__(self, actions: ActionSet) -> None:
        super().__init__()
        size = actions.dimension
        moves = actions.complete(torch.eye(size))  # a weight that others determine adds its square
        start = torch.linalg.cholesky(moves @ moves.T).T
        self.register_buffer("start", start.contiguous())
        self.change = Layer(size, size, bias=False)

    def forward(self, error: Tensor) -> Tensor:
        """L·error, from [..., dimension] to [dimension, ...]."""
        started = (error @ self.start.T).movedim(-1, 0)
        return started + self.change(started)

    def matrix(self) -> Tensor:
        return self.start + self.change.matrix.detach() @ self.start


class Quadratic(ActionValues):
    """q = −½ |LDe|² + κ(y − c)ᵀe, where e = a − c, in units of `unit`.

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
        self._free = self.actions.unlimited and scales.problem.schema.limits is None
        self.mode = self.project(aim)

    @cached_property
    def stiffness(self) -> Tensor:
        return self._stiffness()

    @cached_property
    def _size(self) -> Tensor:
        """The geometric mean of L's singular values."""
        return (torch.linalg.slogdet(self._shape.matrix()).logabsdet / self.actions.dimension).exp()

    @cached_property
    def _curvature(self) -> Tensor:
        return self.stiffness.detach().mean(-1) * self._size**2

    def advantage(self, action: Tensor) -> Tensor:
        error = self._error(action)
        free = error[..., : self.actions.dimension] * self.stiffness.sqrt()
        return self._linear_part(action) - self._shape(free).square().sum(0) / 2

    def _linear_part(self, action: Tensor) -> Tensor | float:
        if self._free:
            return 0.0
        slope = self._curvature + LEAST_SLOPE * self.scales.rate_unit()
        return slope * ((self.aim - self.mode) / self.unit * self._error(action)).sum(-1)

    def displacement(self, noise: Tensor) -> Tensor:
        """A floor keeps one flat direction of L from drawing every probe far along it."""
        left, sizes, right = torch.linalg.svd(self._shape.matrix().nan_to_num(0, 0, 0))
        sizes = sizes.clamp(min=FLATTEST * sizes[len(sizes) // 2])
        return self.actions.complete(noise * self._size @ left / sizes @ right) * self.unit

    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        """Lengths vary, or next to a limit a slope could not be told from a curvature."""
        lengths = torch.empty_like(self.mode[..., :1]).uniform_(0.15, 1.3, generator=generator)
        change = size * lengths**2 * self._direction(generator)
        if self._free:
            return self.mode + change
        both = self.project(torch.stack([self.mode + change, self.mode - change]))
        moved = ((both - self.mode) / self.unit).square().sum(-1, keepdim=True)
        return torch.where(moved[0] < moved[1] / 25, both[1], both[0])  # turn away from a limit

    def _direction(self, generator: torch.Generator) -> Tensor:
        return self.displacement(self._normals(generator).sign())

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distance = self._shape(self._error(action)[..., : self.actions.dimension]) / self._size
        return 1 / (self._curvature * (distance.square().mean(0) + near) * self._slack())

    def _slack(self) -> Tensor:
        """Far beyond a limit, the aim no longer moves the mode, and need not be exact."""
        beyond = self.actions.tangent((self.aim - self.mode) / self.unit)
        return 1 + BEYOND * beyond.square().mean(-1)

    def _error(self, action: Tensor) -> Tensor:
        return (action - self.mode) / self.unit

    def log_partition(self, heat: Tensor) -> Tensor:
        if not self.actions.unlimited:
            return super().log_partition(heat)
        units = self.unit[..., : self.actions.dimension].abs()
        variances = heat[..., None] * units**2 / (self.stiffness * self._size**2)
        return torch.log(2 * math.pi * variances).sum(-1) / 2

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        """Exact on an unlimited set. Where a grid cannot cover the limits, a projected Gaussian."""
        if self.actions.griddable:
            return super().sample(heat, generator)
        deviation = (heat[..., None] / self.stiffness).sqrt()
        return self.project(self.aim + self._unwhiten(self._normals(generator), deviation))

    def _normals(self, generator: torch.Generator | None) -> Tensor:
        shape = (*self.mode.shape[:-1], self.actions.dimension)
        device = self.mode.device if generator is None else generator.device
        normals = self.mode.new_empty(shape, device=device).normal_(generator=generator)
        return normals.to(self.mode.device)

    def _unwhiten(self, noise: Tensor, deviation: Tensor | float = 1.0) -> Tensor:
        inverse = torch.linalg.inv_ex(self._shape.matrix()).inverse
        return self.actions.complete(noise @ inverse.T * deviation) * self.unit
