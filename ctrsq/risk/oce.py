"""Optimized certainty equivalents: sup_b b + E φ(Z − b)."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn
from ctrsq.risk.base import RiskMeasure, bisect, check_elementwise


class _Optimized(RiskMeasure):
    def score(self, samples: Tensor) -> Tensor:
        budget = self.budget(samples.detach())
        return budget + self.utility(samples - budget[..., None]).mean(-1)

    def budget(self, samples: Tensor) -> Tensor:
        """The root of E φ′(Z − b) = 1, which lies within the sample's range."""

        def rises(budget: Tensor) -> Tensor:
            return self.slope(samples - budget[..., None]).mean(-1) < 1

        return bisect(rises, samples.amin(-1), samples.amax(-1))

    def certainty(self, expected: Tensor, budget: Tensor, near: Tensor) -> Tensor:
        return budget + expected


class OCE(_Optimized):
    r"""The optimized certainty equivalent of a utility φ of your own.

    $$
    \sup_b \left( b + \mathbb{E} φ(Z - b) \right)
    $$

    The best b is called the budget.

    Args:
        phi: A function that works elementwise on a tensor. It must be concave, with φ(0) = 0 and
            φ(t) ≤ t.

    Examples:
        >>> OCE(lambda t: t - t**2).value([0.0, 1.0]).item()
        0.25
    """

    def __init__(self, phi: Callable[[Tensor], Tensor]) -> None:
        self.phi = phi
        sizes = torch.logspace(-6, 6, 49, dtype=torch.float64)
        points = torch.cat([-sizes.flip(0), sizes.new_zeros(1), sizes])
        values = check_elementwise("phi", phi, points)
        if values.isnan().any():
            raise CtrsqError(
                f"phi is NaN at {points[values.isnan()][-1]:g}; it must take any number."
            )
        if values[len(sizes)].abs() > 1e-9 or (values > points + 1e-8 * (1 + points.abs())).any():
            raise CtrsqError(
                "phi must have φ(0) = 0 and φ(t) ≤ t, or a sure amount is not valued at itself. "
                "For a utility u with the measure u⁻¹(E u), use ctrsq.ExpectedUtility."
            )
        slopes = values.diff() / points.diff()
        if (slopes.diff() > 1e-5 * (1 + slopes[1:].abs())).any():
            raise CtrsqError("phi must be concave.")

    def utility(self, w: Tensor) -> Tensor:
        return self.phi(w)


class Linear(_Optimized):
    r"""The mean, which ignores risk.

    $$
    \mathbb{E} Z, \qquad φ(t) = t
    $$

    Examples:
        >>> Linear().value([0.0, 1.0]).item()
        0.5
    """

    invertible = memoryless = True

    def arguments(self) -> dict[str, Any]:
        return {}

    def utility(self, w: Tensor) -> Tensor:
        return w

    def sure(self, amounts: Tensor, weights: Tensor, spread: Tensor) -> Tensor:
        return amounts[0] + (weights * (amounts - amounts[0])).sum(0)

    def budget(self, samples: Tensor) -> Tensor:
        return samples.mean(-1)


class _Averse(_Optimized):
    def __init__(self, alpha: float = 1.0) -> None:
        self.alpha = checks.number("alpha", alpha, above=0)

    def arguments(self) -> dict[str, Any]:
        return {"alpha": self.alpha}


class MeanVariance(_Averse):
    r"""The mean less a multiple of the variance. It is not monotone: a large gain can lower it.

    $$
    \mathbb{E} Z - \frac{α}{2} \mathrm{Var}(Z), \qquad φ(t) = t - \frac{α}{2} t^2
    $$

    Args:
        alpha: The risk aversion α, per unit of the outcome.

    Examples:
        >>> MeanVariance(alpha=2.0).value([0.0, 1.0]).item()
        0.25
    """

    def utility(self, w: Tensor) -> Tensor:
        return w - self.alpha / 2 * w**2

    def budget(self, samples: Tensor) -> Tensor:
        return samples.mean(-1)

    def smoothed(self, mean: Tensor, std: Tensor) -> Tensor:
        return mean - self.alpha / 2 * (mean**2 + std**2)


class MonotoneMeanVariance(_Averse):
    r"""Mean-variance that never penalises a gain. It is the `OCE` of

    $$
    φ(t) = m - \frac{α}{2} m^2, \qquad m = \min(t, 1/α)
    $$

    Args:
        alpha: The risk aversion α, per unit of the outcome.

    Examples:
        Plain mean-variance values an even chance of 0 or 10 below a sure 0. This measure does not.

        >>> round(MonotoneMeanVariance(alpha=1.0).value([0.0, 10.0]).item(), 6)
        0.5
        >>> MeanVariance(alpha=1.0).value([0.0, 10.0]).item()
        -7.5
    """

    def utility(self, w: Tensor) -> Tensor:
        capped = w.clamp(max=1 / self.alpha)
        return capped - self.alpha / 2 * capped**2

    def smoothed(self, mean: Tensor, std: Tensor) -> Tensor:
        room = 1 / self.alpha - mean  # φ = 1/(2α) − (α/2)·max(room, 0)²
        below, density = _normal(room, std)
        return 0.5 / self.alpha - self.alpha / 2 * (
            (room**2 + std**2) * below + room * std * density
        )


class Exponential(_Averse):
    r"""The certainty equivalent under exponential utility, also called the entropic risk measure.

    $$
    -\frac{1}{α} \log(\mathbb{E}[e^{-αZ}]), \qquad φ(t) = \frac{1 - e^{-αt}}{α}
    $$

    Args:
        alpha: The risk aversion α, per unit of the outcome.

    Examples:
        >>> round(Exponential(alpha=1.0).value([-100.0, -101.0, -102.0, -103.0]).item(), 3)
        -102.054
    """

    invertible = memoryless = True

    def utility(self, w: Tensor) -> Tensor:
        return -torch.expm1(-self.alpha * w) / self.alpha

    def slope(self, w: Tensor) -> Tensor:
        return torch.exp(-self.alpha * w.detach())

    def sure(self, amounts: Tensor, weights: Tensor, spread: Tensor) -> Tensor:
        worst = amounts.amin(0)
        fall = (weights * torch.expm1(self.alpha * (worst - amounts))).sum(0)
        return worst - torch.log1p(fall.clamp(min=1e-6 - 1)) / self.alpha

    def floor(self, spread: Tensor) -> Tensor:
        return torch.full_like(spread, -300 / self.alpha)

    def budget(self, samples: Tensor) -> Tensor:
        log_mean = torch.logsumexp(-self.alpha * samples, -1) - math.log(samples.shape[-1])
        return -log_mean / self.alpha

    def smoothed(self, mean: Tensor, std: Tensor) -> Tensor:
        return self.utility(mean - self.alpha / 2 * std**2)


class MeanCVaR(_Optimized):
    r"""A weighted average of the mean and `CVaR`.

    $$
    (1 - w) \mathbb{E} Z + w \, \mathrm{CVaR}_β(Z), \qquad
    φ(t) = (1 - w) t + \frac{w}{β} \min(t, 0)
    $$

    Args:
        tail: The worst share β of outcomes, such as 0.05. It is not a confidence level.
        weight: The weight w of CVaR, from 0 to 1.

    Examples:
        >>> MeanCVaR(tail=0.25, weight=0.5).value([1.0, 2.0, 3.0, 4.0]).item()
        1.75
    """

    def __init__(self, tail: float = 0.1, weight: float = 0.5) -> None:
        self.tail = checks.number("tail", tail, above=0)
        self.weight = checks.number("weight", weight, least=0)
        for name, share in (("tail", self.tail), ("weight", self.weight)):
            if share > 1:
                raise CtrsqError(f"{name} is a share, so it must be at most 1, not {share:g}.")
        if 0.5 < self.tail < 1:
            warn(
                f"tail={self.tail:g} averages the worst {self.tail:.0%} of outcomes: it is the "
                f"worst share, not a confidence level. Did you mean tail={1 - self.tail:.3g}?"
            )

    def arguments(self) -> dict[str, Any]:
        return {"tail": self.tail, "weight": self.weight}

    def utility(self, w: Tensor) -> Tensor:
        return (1 - self.weight) * w + self.weight / self.tail * w.clamp(max=0)

    def budget(self, samples: Tensor) -> Tensor:
        """The value at risk."""
        return samples.kthvalue(math.ceil(self.tail * samples.shape[-1]), -1).values

    def smoothed(self, mean: Tensor, std: Tensor) -> Tensor:
        below, density = _normal(-mean, std)
        return (1 - self.weight) * mean + self.weight / self.tail * (mean * below - std * density)


class CVaR(MeanCVaR):
    r"""Conditional value at risk, or expected shortfall: the mean of the worst outcomes.

    $$
    \mathrm{CVaR}_β(Z) = \sup_b \left( b + \frac{1}{β} \mathbb{E} \min(Z - b, 0) \right)
    $$

    The best b is the value at risk. In a sample, an outcome on the boundary counts in part.

    Args:
        tail: The worst share β of outcomes, such as 0.05. It is not a confidence level.

    Examples:
        >>> round(CVaR(tail=0.05).value(-torch.arange(1.0, 31.0)).item(), 3)
        -29.667
    """

    def __init__(self, tail: float = 0.1) -> None:
        super().__init__(tail, weight=1.0)

    def arguments(self) -> dict[str, Any]:
        return {"tail": self.tail}


def _normal(x: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """The standard normal's distribution function and density at x/std, also where std is 0."""
    z = (x / std.clamp(min=1e-30)).clamp(-12, 12)
    return torch.special.ndtr(z), torch.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
