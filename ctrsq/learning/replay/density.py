"""How the replays and the regressions' rows are shared out over time."""

import torch
from torch import Tensor

LATE_DENSITY = 10.0  # of states at the horizon, where values change fastest, over elsewhere
LATE = 0.08  # the share of the horizon over which that fades
PERIODS = 24  # into which the horizon is cut, to see where δ is large
KEPT = 0.8  # of each period's record, from one iteration to the next


class TimeDensity:
    """Half of the effort is spread evenly but for the last moments, and half as δ² is.

    A path may earn or lose most in a short stretch, which an even sample would hardly see. The
    record is of earlier iterations, so the weight of a δ does not depend on its own noise.
    """

    def __init__(self, like: Tensor) -> None:
        self.errors = like.new_ones(PERIODS)  # the mean |δ| in each period, over that of all

    def __call__(self, left: Tensor, whole_steps: Tensor) -> Tensor:
        """A density for states with the share `left` of the horizon to go.

        Unless paths take `whole_steps`, their strides are shorter near the horizon already.
        """
        steady = 1 + (LATE_DENSITY - 1) * torch.exp(-left / LATE) * whole_steps
        squares = self.errors[_period(left)].square()
        return steady / steady.mean() + squares / (squares.mean() + 1e-30)

    def record(self, left: Tensor, delta: Tensor, weights: Tensor) -> None:
        """Take note of the δ [N] of one step from each of some states."""
        periods, zeros = _period(left), torch.zeros_like(self.errors)
        totals, counts = (zeros.index_add(0, periods, weights * each) for each in (delta.abs(), 1))
        errors = totals / (counts + 1e-30)
        self.errors = torch.lerp(errors / (errors.mean() + 1e-30), self.errors, KEPT)


def _period(left: Tensor) -> Tensor:
    return ((1 - left) * PERIODS + 1e-3).long().clamp(0, PERIODS - 1)
