"""What every risk measure offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctrsq.errors import CtrsqError
from ctrsq.specs import Described


class RiskMeasure(Described, ABC):
    """The base of all risk measures. Each turns a random outcome Z into one sure amount.

    Higher is better. A measure is built on a concave utility φ, either as an optimized certainty
    equivalent (`OCE`) or as an `ExpectedUtility`. Those two classes take a function of your own, so
    you should not need to subclass this one.

    `value` checks its input. The other methods take float64 samples along the last dimension, and
    do not check them.

    Examples:
        >>> import ctrsq
        >>> risk, outcomes = ctrsq.CVaR(tail=0.5), torch.tensor([1.0, 2.0, 3.0, 4.0]).double()
        >>> risk.value(outcomes).item(), risk.budget(outcomes).item()
        (1.5, 2.0)
    """

    has_budget = True  # the measure is sup_b b + E φ(Z − b), rather than φ⁻¹(E φ(Z))
    invertible = False  # φ rises strictly, so one sure amount stands for any expected utility
    memoryless = False  # the best policy does not depend on the reward so far
    positive = False  # φ is defined for positive outcomes only

    @abstractmethod
    def utility(self, w: Tensor) -> Tensor:
        """φ(w), elementwise."""

    @abstractmethod
    def score(self, samples: Tensor) -> Tensor:
        """The measure of each sample [..., N]."""

    @abstractmethod
    def budget(self, samples: Tensor) -> Tensor:
        """The best b for each of `samples` `[..., N]`. It is 0 for a measure without a budget."""

    @abstractmethod
    def certainty(self, expected: Tensor, budget: Tensor, near: Tensor) -> Tensor:
        """The measure's value, given E φ(Z − budget) and a rough guess `near` at that value."""

    def value(self, samples: Any) -> Tensor:
        """The measure of equally likely outcomes `samples` `[N]`, as a tensor of one number."""
        samples = torch.as_tensor(
            samples, dtype=None if torch.is_tensor(samples) else torch.float64
        )
        if samples.ndim != 1 or len(samples) == 0:
            raise CtrsqError(f"samples must be 1-D and not empty, not {list(samples.shape)}.")
        if not samples.isfinite().all():
            raise CtrsqError("samples contain NaN or infinity.")
        self.check_outcomes(samples)
        dtype = samples.dtype if samples.is_floating_point() else torch.get_default_dtype()
        return self.score(samples.double()).to(dtype)

    def check_outcomes(self, samples: Tensor) -> None:
        """Refuse outcomes that lie outside the utility's domain."""
        if self.positive and (samples <= 0).any():
            raise CtrsqError(
                f"{self!r} needs positive outcomes, but {int((samples <= 0).sum()):,} of "
                f"{samples.numel():,} are zero or negative (the worst is {samples.min():.4g}). "
                "Limit the actions so that the outcome stays positive, or choose a measure that "
                "allows losses, such as exponential, mv or cvar."
            )

    def influence(self, samples: Tensor) -> Tensor:
        """Terms [..., N] whose mean has, to first order, the sampling error of `score`."""
        if self.has_budget:
            return self.utility(samples - self.budget(samples)[..., None])
        return self.utility(samples) / self.slope(self.score(samples))[..., None]

    def slope(self, w: Tensor) -> Tensor:
        """φ′(w), elementwise."""
        with torch.enable_grad():
            w = w.detach().requires_grad_()
            return torch.autograd.grad(self.utility(w).sum(), w)[0]

    def floor(self, spread: Tensor) -> Tensor:
        """The lowest sure amount at which to trust φ, for outcomes of the given spread."""
        return spread * (1e-3 if self.positive else -1e3)

    def sure(self, amounts: Tensor, weights: Tensor, spread: Tensor) -> Tensor:
        """φ⁻¹(Σ weights·φ(amounts)) along the first axis, with φ linear below its floor."""
        inside = torch.maximum(amounts, self.floor(spread)).double()
        worst, weights = inside.amin(0), weights.double()
        expected = (weights / weights.sum(0) * self.utility(inside)).sum(0)
        sure = self.certainty(expected, 0 * worst, worst) + (weights * (amounts - inside)).sum(0)
        return sure.to(amounts)

    def smoothed(self, mean: Tensor, std: Tensor) -> Tensor:
        """E φ(mean + std·Z) for a standard normal Z, by quadrature unless overridden."""
        nodes = torch.linspace(-4.5, 4.5, 31, dtype=mean.dtype, device=mean.device)
        weights = torch.softmax(-(nodes**2) / 2, 0)
        return self.utility(mean[..., None] + std[..., None] * nodes) @ weights


@torch.no_grad()
def bisect(rises: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """The point between `low` and `high` at which the test `rises` turns from true to false."""
    for _ in range(60):
        middle = (low + high) / 2
        above = rises(middle)
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return (low + high) / 2


def check_elementwise(name: str, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Evaluate a user's utility at `points`, naming what is wrong if that cannot be done."""
    try:
        values = function(points.clone().requires_grad_())
    except Exception as error:
        raise CtrsqError(f"{name} must map a tensor to a tensor, but raised {error!r}") from error
    if not isinstance(values, Tensor) or values.shape != points.shape or not values.requires_grad:
        raise CtrsqError(f"{name} must work elementwise on a tensor, with torch operations.")
    return values.detach()
