"""How the stock moves over one step. Each return is net of the drift, so its mean is zero."""

import math

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.errors import CtrsqError

_TINY = 1e-12


class LogNormal:
    """dS = σS dW."""

    noises = 1

    def __init__(self, sigma: float, dt: float) -> None:
        self.sigma, self.dt = sigma, dt

    def excess_return(self, z: Tensor) -> Tensor:
        deviation = self.sigma * math.sqrt(self.dt)
        return torch.expm1(deviation * z[:, 0] - deviation**2 / 2)

    def variance_left(self, left: Tensor) -> Tensor:
        """The variance of the log return that is expected over the time `left`."""
        return self.sigma**2 * left


class MertonJumps(LogNormal):
    """Merton's model: at the rate `jump_intensity`, the log price moves by a normal amount.

    A step has at most one jump, whose return is added to that of the diffusion.
    """

    def __init__(
        self,
        sigma: float,
        dt: float,
        jump_intensity: float = 2.0,
        jump_mean: float = -0.05,
        jump_std: float = 0.05,
    ) -> None:
        super().__init__(sigma, dt)
        self.intensity = checks.number("jump_intensity", jump_intensity, least=0)
        self.mean = checks.number("jump_mean", jump_mean)
        self.std = checks.number("jump_std", jump_std, least=0)
        if max(abs(self.mean), self.std) > 1:
            raise CtrsqError(
                "jump_mean and jump_std describe the log of the price, so a fall of 5% is about "
                f"-0.05. Their size must be at most 1, not {self.mean:g} and {self.std:g}."
            )

    def excess_return(self, z: Tensor) -> Tensor:
        """Without the jump, but less the jump's mean."""
        expected_jump = self.intensity * self.dt * math.expm1(self.mean + self.std**2 / 2)
        return super().excess_return(z) * (1 - expected_jump) - expected_jump

    def jump_return(self, u: Tensor) -> Tensor:
        return torch.expm1(self.mean + self.std * torch.special.ndtri(u))

    def variance_left(self, left: Tensor) -> Tensor:
        return (self.sigma**2 + self.intensity * (self.mean**2 + self.std**2)) * left


class Heston:
    """dS = √V·S dB and dV = κ(θ − V)dt + ξ√V dW, with V starting at σ² and θ = `long_sigma`².

    A step is Andersen's quadratic-exponential scheme (2008). It gives V its exact mean and
    variance, with an atom at zero where V is small, and keeps the price an exact martingale.
    """

    noises = 2

    def __init__(
        self,
        sigma: float,
        dt: float,
        long_sigma: float | None = None,
        reversion: float = 1.0,
        vol_of_variance: float = 2.0,
        correlation: float = -0.7,
    ) -> None:
        long_sigma = sigma if long_sigma is None else long_sigma
        self.theta = checks.number("long_sigma", long_sigma, above=0) ** 2
        self.kappa = checks.number("reversion", reversion, above=0)
        self.xi = checks.number("vol_of_variance", vol_of_variance, least=0.01)
        self.rho, self.dt = checks.number("correlation", correlation), dt
        if abs(self.rho) > 1:
            raise CtrsqError(f"correlation must lie between -1 and 1, not {self.rho:g}.")
        # ∫V dt over a step is θ·dt + weight·(V + V′ − 2θ): a trapezoid with the exact mean.
        self._weight = math.tanh(self.kappa * dt / 2) / self.kappa
        # The log return is loading·V′ + (the rest of the noise) + (what is known beforehand).
        self._loading = self.rho / self.xi * (1 + self.kappa * self._weight)
        self._loading -= self.rho**2 * self._weight / 2
        if self._loading * self.xi**2 * dt > 0.5:  # the scheme's price would have no finite mean
            raise CtrsqError("A positive correlation with this vol_of_variance needs more steps.")

    def step(self, variance: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stock's excess return, the next variance, and ∫V dt over the step."""
        later, log_mean = self._next_variance(variance, z[:, 1])
        accrued = self.theta * (self.dt - 2 * self._weight) + self._weight * (variance + later)
        own = ((1 - self.rho**2) * accrued).clamp(min=_TINY**2)
        log_return = self._loading * later - log_mean + own.sqrt() * z[:, 0] - own / 2
        return torch.expm1(log_return), later, accrued

    def variance_left(self, left: Tensor, variance: Tensor) -> Tensor:
        """E ∫V ds over the time `left`."""
        lasting = -torch.expm1(-self.kappa * left) / self.kappa
        return variance * lasting + self.theta * (left - lasting).clamp(min=0)

    def _next_variance(self, variance: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """V′, and log E exp(loading·V′)."""
        pull, loading = -math.expm1(-self.kappa * self.dt), self._loading
        mean = variance * (1 - pull) + self.theta * pull
        psi = (mean - self.theta * pull / 2) * (self.xi**2 * pull / self.kappa) / mean**2

        inverse = 2 / psi.clamp(max=1.5)  # far from zero, V′ = scale·(shift + z)²
        shift_squared = inverse - 1 + inverse * (1 - 1 / inverse).sqrt()
        scale = mean / (1 + shift_squared)
        far = scale * (shift_squared.sqrt() + z) ** 2
        tilt = 2 * loading * scale
        log_far = shift_squared * tilt / (2 - 2 * tilt) - torch.log1p(-tilt) / 2

        positive = 2 / (psi.clamp(min=1.5) + 1)  # near zero, V′ is exponential with this chance
        size = mean / positive
        near = size * (positive / torch.special.ndtr(-z).clamp(min=_TINY)).log().clamp(min=0)
        log_near = torch.log1p(loading * mean / (1 - loading * size).clamp(min=_TINY))
        return torch.where(psi <= 1.5, far, near), torch.where(psi <= 1.5, log_far, log_near)
