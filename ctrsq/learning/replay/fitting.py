"""The two martingale conditions as regressions, which one Gauss-Newton step can nearly solve."""

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.replay.regression import Regression
from ctrsq.learning.units import quantiles
from ctrsq.models import ActionValues, QFunction, Valuation, ValueFunction
from ctrsq.models.base import Comparison
from ctrsq.rollout import State

NEAR = 0.2  # of the probes' size, below which a shorter probe no longer counts for more
EXTREME = 5.0  # times the 98th percentile, at which a comparison's residual is cut off
CURVATURE_SHARE = 0.3  # of the slopes' squared residual, up to which the curvatures' is weighted


class Fitter:
    """Holds the momentum of J's steps and of q's."""

    def __init__(self, value: ValueFunction, q: QFunction) -> None:
        self.value, self.q = value, q
        self.of_value = Regression(value, damping=1.0, momentum=0.5)
        self.of_q = Regression(q, damping=3.0, momentum=0.8)

    def fit_value(self, states: State, base: Valuation, rise: Tensor, rate: float = 1.0) -> None:
        """Raise J at `states` [N] by `rise`, in money, above `base`.

        For rise = Σₖ λᵏδₖ along a path, the gradient is Σξδ with a trace of ∂J/∂θ for ξ.
        """

        def outputs() -> Tensor:
            now = self.value(states)
            held = now._replace(value=now.value.detach())
            return difference(held, base) + (now.value - held.value) / now.unit

        self.of_value.step(outputs, rise, self.q.scales.typicality(states), rate)

    def fit_q(
        self,
        values: ActionValues,
        comparison: Comparison,
        targets: Tensor,
        size: float,
        rate: float = 1.0,
        radius: float | None = None,
    ) -> Tensor:
        """Make each of [N] comparisons of q equal its target, and return the residuals before.

        With measured targets, the gradient is Σζδ. `size` is that of the probes. The root mean
        square of the mode's move from that of `values` is held within `radius` units.
        """
        states, scales = values.state, self.q.scales
        weights = values.emphasis(comparison.actions[-1], (NEAR * size) ** 2) * comparison.weights
        weights = weights.nan_to_num(0, 0, 0)

        def outputs() -> Tensor:
            return comparison.of(self.q(states)(comparison.actions))

        def overshoot() -> Tensor:
            moved = (self.q(states).mode - values.mode) * scales.lever(states) / scales.action_unit
            return moved.square().mean(-1).nan_to_num(4.0).clamp(max=4).mean().sqrt() / radius

        before = outputs()
        targets = before + _tamed(targets - before, weights)
        self.q.stiffen(_shortfall(targets, before, weights * comparison.bends))
        residuals = (targets - outputs()).nan_to_num(0, 0, 0)
        # Far from the optimum, the slopes' residual would damp the curvature's step to nothing.
        energies, bends = (weights * residuals.square()).double(), comparison.bends
        of_slopes, of_bends = ranks.average([(energies * ~bends).sum(), (energies * bends).sum()])
        boost = (CURVATURE_SHARE * of_slopes / (of_bends + 1e-300)).clamp(1, 1e4).to(weights)
        weights = torch.where(bends, boost * weights, weights)
        self.of_q.step(outputs, targets, weights, rate, overshoot if radius else None)
        return residuals


def difference(one: Valuation, other: Valuation) -> Tensor:
    """In money. The logarithmic mean of the two slopes is exact for exponential utility."""
    if not isinstance(one.unit, Tensor):
        return (one.value - other.value) / one.unit
    ratio = (one.unit / other.unit).log()
    slope = torch.where(ratio.abs() < 1e-6, one.unit, (one.unit - other.unit) / ratio)
    return (one.value - other.value) / slope


def _tamed(residuals: Tensor, weights: Tensor) -> Tensor:
    """Under a steep utility, one probe's loss can be larger than all the others' together."""
    (usual,) = ranks.average(quantiles((residuals.abs() * weights.sqrt()).nan_to_num(0), 0.98))
    limit = EXTREME * usual / (weights.sqrt() + 1e-30)
    return residuals.clamp(-limit, limit)


def _shortfall(targets: Tensor, outputs: Tensor, weights: Tensor) -> Tensor:
    """The factor, from 1 to 2, by which q's curvature is so low that steps would overshoot."""
    terms = torch.stack([targets, outputs]) * outputs * weights
    product, square = ranks.average(list(terms.double().nan_to_num(0, 0, 0).sum(1)))
    return (product / (1.5 * square + 1e-300)).clamp(1, 2)
