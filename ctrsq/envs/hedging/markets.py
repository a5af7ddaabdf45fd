"""How the stock moves over one step. Each return is net of the drift, so its mean is zero."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from ctrsq import checks
from ctrsq.envs.quantiles import NORMALS, Quantiles
from ctrsq.errors import CtrsqError, warn

_TINY = 1e-12
_MOST_JUMPS = 1000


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

    A step has any number of jumps. Its log return is drawn from the quantiles of its exact law.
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
        if self.intensity * dt > _MOST_JUMPS:
            raise CtrsqError(f"jump_intensity gives over {_MOST_JUMPS:,} jumps in a step.")
        normals = torch.from_numpy(NORMALS)
        table = self._quantiles(normals)
        log_mean = (table + torch.log_softmax(-(normals**2) / 2, 0)).logsumexp(0)
        self._log_return = Quantiles((table - log_mean)[:, None])

    def excess_return(self, z: Tensor) -> Tensor:
        return self._log_return(z)[:, 0].expm1()

    def _quantiles(self, normals: Tensor) -> Tensor:
        """By bisection. Given the number of jumps, which is Poisson's, the law is normal."""
        jumps = self.intensity * self.dt
        n = torch.arange(jumps + 10 * math.sqrt(jumps) + 10, dtype=torch.float64)
        chances = torch.softmax(torch.xlogy(n, jumps) - torch.lgamma(n + 1), 0)
        means, deviations = n * self.mean, (self.sigma**2 * self.dt + n * self.std**2).sqrt()
        low, high = (means + deviations * normals[:, None]).aminmax(dim=1)
        for _ in range(40):
            middle = (low + high) / 2
            below = ndtr((middle[:, None] - means) / deviations) @ chances < ndtr(normals)
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
        return low

    def variance_left(self, left: Tensor) -> Tensor:
        return (self.sigma**2 + self.intensity * (self.mean**2 + self.std**2)) * left


class Heston:
    """dS = √V·S dB and dV = κ(θ − V)dt + ξ√V dW, with V starting at σ² and θ = `long_sigma`².

    A step is one or more pieces of Andersen's quadratic-exponential scheme (2008), each with a
    noise for V. A piece gives V its exact mean and variance, with an atom at zero where V is small,
    and keeps the price an exact martingale.
    """

    def __init__(
        self,
        sigma: float,
        dt: float,
        steps: int,
        long_sigma: float | None = None,
        reversion: float = 1.0,
        vol_of_variance: float = 2.0,
        correlation: float = -0.7,
    ) -> None:
        long_sigma = sigma if long_sigma is None else long_sigma
        self.theta = checks.number("long_sigma", long_sigma, above=0) ** 2
        self.kappa = checks.number("reversion", reversion, above=0)
        self.xi = checks.number("vol_of_variance", vol_of_variance, least=0.01)
        self.rho = checks.number("correlation", correlation)
        if abs(self.rho) > 1:
            raise CtrsqError(f"correlation must lie between -1 and 1, not {self.rho:g}.")
        pieces = self._pieces(sigma, dt * steps, steps)
        self.noises, self.dt = 1 + pieces, dt / pieces
        # ∫V dt over a piece is θ·dt + weight·(V + V′ − 2θ): a trapezoid with the exact mean.
        self._weight = math.tanh(self.kappa * self.dt / 2) / self.kappa
        # The log return is loading·V′ + (the rest of the noise) + (what is known beforehand).
        self._loading = self.rho / self.xi * (1 + self.kappa * self._weight)
        self._loading -= self.rho**2 * self._weight / 2
        if (
            self._loading * self.xi**2 * self.dt > 0.5
        ):  # the scheme's price would have no finite mean
            raise CtrsqError("A positive correlation with this vol_of_variance needs more steps.")

    def step(self, variance: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The stock's excess return, the next variance, and ∫V dt over the step."""
        accrued, shared, level = [], [], self.theta * (self.dt - 2 * self._weight)
        for noise in z.unbind(1)[1:]:
            later, log_mean = self._next_variance(variance, noise)
            accrued.append(level + self._weight * (variance + later))
            shared.append(self._loading * later - log_mean)
            variance = later
        total = sum(accrued[1:], accrued[0])
        own = ((1 - self.rho**2) * total).clamp(min=_TINY**2)
        log_return = sum(shared[1:], shared[0]) + own.sqrt() * z[:, 0] - own / 2
        return torch.expm1(log_return), variance, total

    def variance_left(self, left: Tensor, variance: Tensor) -> Tensor:
        """E ∫V ds over the time `left`."""
        lasting = -torch.expm1(-self.kappa * left) / self.kappa
        return variance * lasting + self.theta * (left - lasting).clamp(min=0)

    def _pieces(self, sigma: float, horizon: float, steps: int) -> int:
        """How many a step needs for prices within about 0.3% of that of the call at the money.

        The error grows with the pull and with the noise that V feels in a piece, and with the
        piece's share of the horizon.
        """
        left = torch.tensor(horizon, dtype=torch.float64)
        usual = float(self.variance_left(left, left.new_tensor(sigma**2))) / horizon
        pull, noise = self.kappa * horizon, self.xi * math.sqrt(horizon / (usual + _TINY))
        needed = max(6 * pull, 3 * noise, 2.5 * self.rho * self.xi * horizon)
        most = checks.MAX_DIMENSION - 1
        if needed > most * steps:
            warn(
                f"Heston's variance moves too fast for {steps} step(s), so prices may be off. "
                f"Use at least {needed / most + 0.5:.0f}."
            )
        return math.ceil(min(needed / steps, most))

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
        near = size * (positive / ndtr(-z).clamp(min=_TINY)).log().clamp(min=0)
        log_near = torch.log1p(loading * mean / (1 - loading * size).clamp(min=_TINY))
        return torch.where(psi <= 1.5, far, near), torch.where(psi <= 1.5, log_far, log_near)
