"""Action values with a kink in each component: a band of inaction, or two peaks."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Quadratic, Shape
from ctrsq.models.scales import Scales
from ctrsq.rollout import State


class Kinked(Quadratic):
    """Along each component, q = −κ(½(a − y)² + w|a − k|) + constant, for the `knot` k.

    Where the `band` w is positive, the mode stays exactly at k while |y − k| ≤ w, as a proportional
    cost demands. Where it is negative, q has a peak on each side of k. Where no grid covers the
    actions, `sample` leaves the kink out, and draws from a Gaussian around the mode.
    """

    def __init__(
        self,
        scales: Scales,
        state: State,
        aim: Tensor,
        unit: Tensor,
        stiffness: Callable[[], Tensor],
        shape: Shape,
        knot: Tensor,
        band: Tensor,
    ) -> None:
        self.target, self.knot, self.band = aim, knot, band
        sides = torch.stack([torch.maximum(aim - band, knot), torch.minimum(aim + band, knot)])
        self.peaks = scales.problem.project(sides, state.x, state.t)
        above, below = (self.peaks - aim).square() / 2 + band * (self.peaks - knot).abs()
        self.above = above <= below
        best = torch.where(self.above, sides[0], sides[1])
        super().__init__(scales, state, best, unit, stiffness, shape)

    def _linear_part(self, action: Tensor) -> Tensor:
        further = (action - self.knot).abs() - (self.mode - self.knot).abs()
        terms = (self.target - self.mode) * (action - self.mode) - self.band * further
        curvatures = self.stiffness.detach() * self._shape.matrix().square().sum(0)
        return (curvatures * terms / self.unit**2).sum(-1)
