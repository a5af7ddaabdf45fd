"""A year's real returns, as functions of a step's noise."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs.constant import Constant
from ctrsq.envs.quantiles import NORMALS, Quantiles

_CELLS = 2**15  # of the log return, over which its density is summed


class Kou(NamedTuple):
    """An asset whose log price jumps up by Exp(`up_rate`), or down by Exp(`down_rate`)."""

    mu: float  # the logarithm of the mean gross return
    sigma: float
    intensity: float = 0.0  # jumps a year
    up_chance: float = 0.5
    up_rate: float = 10.0
    down_rate: float = 10.0

    def exponent(self, s: Any) -> Any:
        """log E e^(s·J) for the sum J of a year's jumps."""
        up, down = self.up_rate / (self.up_rate - s), self.down_rate / (self.down_rate + s)
        return self.intensity * (self.up_chance * up + (1 - self.up_chance) * down - 1)

    def quantiles(self, deviation: float) -> np.ndarray:
        """Of a year's jumps plus a normal of this deviation, at the table's levels."""
        if not self.intensity:
            return deviation * NORMALS
        half = 9 * deviation + (30 + 2 * self.intensity) / min(self.up_rate, self.down_rate)
        width = 2 * half / _CELLS
        frequencies = 2 * np.pi * np.fft.rfftfreq(_CELLS, width)
        variance = max(deviation, 3 * width) ** 2  # a narrower peak would ring
        transform = np.exp(self.exponent(-1j * frequencies) - variance * frequencies**2 / 2)
        masses = np.fft.fftshift(np.fft.irfft(transform)).clip(min=0)
        edges = (np.arange(_CELLS) - _CELLS / 2 + 0.5) * width
        return np.interp(torch.special.ndtr(torch.tensor(NORMALS)), masses.cumsum(), edges)


class KouJumps:
    """Kou's assets, exactly, with any number of jumps in a year. Only the diffusions correlate.

    An asset with jumps has a noise of its own, which gives them and as much of its diffusion as is
    independent of the others', through their sum's quantiles. Further noises give the rest.
    """

    def __init__(self, assets: list[Kou], corr: Tensor) -> None:
        self.assets = assets
        sigma = corr.new_tensor([asset.sigma for asset in assets])
        jumps = torch.tensor([asset.intensity > 0 for asset in assets])
        # The greatest share of its variance that each asset with jumps can have to itself.
        own = jumps / torch.linalg.matrix_norm(corr.inverse() * jumps * jumps[:, None], 2)
        variances, directions = torch.linalg.eigh(corr - own.nan_to_num().diag())
        shared = (sigma[:, None] * directions * variances.abs().sqrt())[:, variances > 1e-10]
        deviations = (sigma * own.nan_to_num().sqrt()).tolist()
        tables = [
            asset.mu - asset.exponent(1) - asset.sigma**2 / 2 + asset.quantiles(deviation)
            for asset, deviation in zip(assets, deviations, strict=True)
        ]
        self.noises = int(jumps.sum()) + shared.shape[1]
        self.means = [math.exp(asset.mu) for asset in assets]
        self._quantiles, self._loadings = Quantiles(np.stack(tables, 1)), Constant(shared.T)
        self._own = Constant(torch.eye(len(assets))[jumps])

    def growth(self, z: Tensor) -> Tensor:
        """Gross returns [B, assets] for standard normals [B, noises]."""
        size = len(self._own.value)
        own = self._quantiles(z[:, :size] @ self._own.like(z))
        return torch.addmm(own, z[:, size:], self._loadings.like(z)).exp()


class Resampled:
    """Years that are drawn independently from `history`, gross returns [years, assets].

    The noise is a year's returns, standardised. So it is not normal, and `draw` gives it.
    """

    def __init__(self, history: Tensor) -> None:
        mean = history.mean(0)
        left, sizes, right = torch.linalg.svd(history - mean, full_matrices=False)
        root = math.sqrt(len(history))
        self.noises, self.means = len(sizes), mean.tolist()
        self.shocks = Constant(left * root)
        self._mean, self._loadings = Constant(mean), Constant(sizes[:, None] * right / root)

    def draw(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        shocks = self.shocks.like(out)
        years = torch.randint(len(shocks), out.shape[:-1], generator=generator, device=out.device)
        return out.copy_(shocks[years])

    def growth(self, z: Tensor) -> Tensor:
        return torch.addmm(self._mean.like(z), z, self._loadings.like(z))
