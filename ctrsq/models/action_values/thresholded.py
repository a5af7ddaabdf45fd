"""Action values for weights that cost something to change, whose peak is a soft threshold."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.models.base import ActionValues
from ctrsq.models.scales import Scales
from ctrsq.rollout import State

HALVINGS = 14  # of the range of the multiplier


class Thresholded(ActionValues):
    """q = −Σ κ(½(a − y)² + b|a − w|) + constant, for the present weights w.

    The `stiffness` κ, the `aim` y and the `band` b are [..., m]. Since the weights sum to 1, each
    aim is shifted by ν/κ, for one multiplier ν. A weight within b of its shifted aim is kept
    exactly, and any other is traded to the nearer edge of that band.

    The mode's band is wider by `reserve`. That is for states where q is flat, as far from the tail
    under CVaR, in which the policy would otherwise trade at random and pay for it.
    """

    def __init__(
        self,
        scales: Scales,
        state: State,
        present: Tensor,
        aim: Tensor,
        band: Tensor,
        stiffness: Tensor,
        reserve: Tensor | float = 0.0,
    ) -> None:
        super().__init__(scales, state)
        self.present, self.aim, self.band, self.stiffness = present, aim, band, stiffness
        self.unit = scales.action_unit
        self._threshold = (band + reserve).detach()

    @cached_property
    def mode(self) -> Tensor:  # type: ignore[override]
        return self._peak(self.aim.detach())

    def advantage(self, action: Tensor) -> Tensor:
        mode, present = self.mode, self.present
        further = (action - present).abs() - (mode - present).abs()
        terms = (self.aim - (action + mode) / 2) * (action - mode) - self.band * further
        return (self.stiffness * terms / self.unit**2).sum(-1)

    def displacement(self, noise: Tensor) -> Tensor:
        """Equally far in every direction that keeps the sum."""
        total, root = noise.sum(-1, keepdim=True), math.sqrt(self.actions.size)
        return torch.cat([noise - total / (root**2 + root), -total / root], -1) * self.unit

    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        lengths = torch.empty_like(self.mode[..., :1]).uniform_(0.15, 1.3, generator=generator)
        change = size * lengths**2 * self.displacement(self._normals(generator).sign())
        return self.project(self.mode + change)

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distance = ((action - self.mode) / self.unit).square().mean(-1)
        return 1 / (self.stiffness.detach().mean(-1) * (distance + near))

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        """Where no grid covers the weights, the peak under a Gaussian change of the aim."""
        if self.actions.griddable:
            return super().sample(heat, generator)
        deviation = (heat[..., None] / self.stiffness).sqrt()
        return self._peak(self.aim + deviation * self.displacement(self._normals(generator)))

    def _normals(self, generator: torch.Generator | None) -> Tensor:
        shape = (*self.aim.shape[:-1], self.actions.dimension)
        device = self.aim.device if generator is None else generator.device
        return self.aim.new_empty(shape, device=device).normal_(generator=generator).to(self.aim)

    @torch.no_grad()
    def _peak(self, aim: Tensor) -> Tensor:
        """A group's limits give bounds on its members, within which the whole is solved."""
        actions, rates = self.actions, 1 / self.stiffness
        bands = _Bands(self.present, aim - self._threshold, aim + self._threshold, rates)
        low, high = (actions.clamp(torch.full_like(aim, sign * math.inf)) for sign in (-1, 1))
        for members, *limits in actions.sums[1:]:
            inside = aim.new_tensor([i in members for i in range(actions.size)])
            least, most = (bands.summing_to(each, low * inside, high * inside) for each in limits)
            low, high = torch.lerp(low, least, inside), torch.lerp(high, most, inside)
        return actions.clamp(bands.summing_to(1.0, low, high))


class _Bands(NamedTuple):
    """Each weight is `present`, clamped to between two edges that fall by `rates` as ν grows."""

    present: Tensor
    lower: Tensor
    upper: Tensor
    rates: Tensor

    def summing_to(self, total: float, low: Tensor, high: Tensor) -> Tensor:
        """Bisect for ν, and interpolate between the last two trials, which makes the sum exact."""

        def at(shift: Tensor) -> Tensor:
            edges = (torch.addcmul(edge, shift, self.rates, value=-1) for edge in self[1:3])
            return self.present.clamp(*edges).clamp(low, high)

        shift = ((self.lower - high.nan_to_num(posinf=1)) / self.rates).amin(-1, keepdim=True)
        width = ((self.upper - low.nan_to_num(neginf=0)) / self.rates).amax(
            -1, keepdim=True
        ) - shift
        for _ in range(HALVINGS):
            width = width / 2
            shift = torch.addcmul(shift, width, at(shift + width).sum(-1, keepdim=True) > total)
        more, less = at(shift), at(shift + width)
        above, below = more.sum(-1, keepdim=True) - total, total - less.sum(-1, keepdim=True)
        share = (above / (above + below).clamp(min=1e-12)).clamp(0, 1)
        return torch.lerp(more, less, share)
