"""Action values with a kink in each component: a band of inaction, or two peaks."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Quadratic, Shape
from ctrsq.models.base import Comparison
from ctrsq.models.scales import Scales
from ctrsq.rollout import State

RIVALS = 0.1  # the share of probes that try the other side of a knot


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

    def comparison(self, size: float, generator: torch.Generator) -> Comparison:
        """Some set the mode against a rival beyond the knot, in about one component."""
        usual = super().comparison(size, generator)
        lots = torch.empty_like(self.mode).uniform_(generator=generator)
        flipped = lots < RIVALS / self.actions.size
        other_peak = torch.where(self.above, self.peaks[1], self.peaks[0])
        rival = torch.where(self.band < 0, other_peak, 2 * self.knot - self.mode)
        rival = self.project(torch.where(flipped, rival, self.mode))
        differs = (rival != self.mode).any(-1)
        one = torch.ones_like(self.state.t)
        return Comparison(
            torch.where(
                differs[..., None], torch.stack([self.mode, self.mode, rival]), usual.actions
            ),
            torch.where(differs, torch.stack([-one, 0 * one, one]), usual.factors),
            torch.where(differs, one, usual.weights),
        )
