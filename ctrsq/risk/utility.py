"""Certainty equivalents u⁻¹(E u(Z)). They are not cash-additive, so they have no budget."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.errors import CtrsqError
from ctrsq.risk.base import RiskMeasure, bisect, check_elementwise


class _Expected(RiskMeasure):
    has_budget = False
    invertible = True

    def budget(self, samples: Tensor) -> Tensor:
        return torch.zeros_like(samples[..., 0])


class ExpectedUtility(_Expected):
    r"""The certainty equivalent under a utility u of your own.

    $$
    u^{-1}(\mathbb{E} u(Z))
    $$

    Args:
        u: A function that works elementwise on a tensor, and is concave and strictly increasing.
            Its inverse is found numerically.

    Examples:
        >>> round(ExpectedUtility(torch.sqrt).value([1.0, 9.0]).item(), 6)
        4.0
    """

    def __init__(self, u: Callable[[Tensor], Tensor]) -> None:
        self.u = u
        points = torch.tensor([-1e-3, 0.0, 1e-3, 1.0], dtype=torch.float64)
        values = check_elementwise("u", u, points)
        self.positive = not values[:3].isfinite().all()
        if values[3] < values[2]:
            raise CtrsqError("u must be increasing, but u(1) < u(0.001).")

    def utility(self, w: Tensor) -> Tensor:
        return self.u(w)

    def check_outcomes(self, samples: Tensor) -> None:
        super().check_outcomes(samples)
        undefined = samples[~self.u(samples.double()).isfinite()]
        if len(undefined):
            raise CtrsqError(f"u is NaN or infinite at the outcome {undefined[0]:.4g}.")

    def score(self, samples: Tensor) -> Tensor:
        expected = self.u(samples).mean(-1)
        return bisect(lambda w: self.u(w) < expected, samples.amin(-1), samples.amax(-1))

    def certainty(self, expected: Tensor, budget: Tensor, near: Tensor) -> Tensor:
        for _ in range(30):  # Newton's method
            near = near + (expected - self.u(near)) / self.slope(near)
        return near


class Power(_Expected):
    r"""The certainty equivalent under power utility (CRRA). The outcomes must be positive.

    $$
    \left( \mathbb{E} Z^{1-γ} \right)^{1/(1-γ)}
    $$

    Args:
        gamma: The relative risk aversion γ. At 1 the measure is `Log`.

    Examples:
        >>> round(Power(gamma=2.0).value([1.0, 3.0]).item(), 6)
        1.5
    """

    positive = True

    def __init__(self, gamma: float = 3.0) -> None:
        self.gamma = checks.number("gamma", gamma, above=0)

    def arguments(self) -> dict[str, Any]:
        return {"gamma": self.gamma}

    def utility(self, w: Tensor) -> Tensor:
        return w.log() if self.gamma == 1 else w ** (1 - self.gamma) / (1 - self.gamma)

    def slope(self, w: Tensor) -> Tensor:
        return w.detach() ** -self.gamma

    def score(self, samples: Tensor) -> Tensor:
        worst = samples.detach().amin(-1)  # the unit of money, which keeps the powers in range
        return worst * self._inverse(self.utility(samples / worst[..., None]).mean(-1))

    def certainty(self, expected: Tensor, budget: Tensor, near: Tensor) -> Tensor:
        return self._inverse(expected)

    def _inverse(self, expected: Tensor) -> Tensor:
        power = 1 - self.gamma
        return expected.exp() if power == 0 else (power * expected) ** (1 / power)


class Log(Power):
    r"""The geometric mean, which the Kelly criterion maximises. The outcomes must be positive.

    $$
    \exp(\mathbb{E}[\log(Z)])
    $$

    Examples:
        >>> round(Log().value([1.0, 4.0]).item(), 6)
        2.0
    """

    def __init__(self) -> None:
        super().__init__(gamma=1.0)

    def arguments(self) -> dict[str, Any]:
        return {}
