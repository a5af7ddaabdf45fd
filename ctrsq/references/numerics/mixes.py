"""A retiree's yearly returns as a quadrature rule, and the mixes that are worth trying."""

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Retirement, Weights
from ctrsq.envs.retirement.markets import Resampled
from ctrsq.references.numerics import search

POINTS = 2**16


def yearly_growth(env: Retirement) -> tuple[Tensor, Tensor]:
    """Gross returns [N, holdings] before the fee, whose means are exact, and their chances [N]."""
    market = env.market
    if isinstance(market, Resampled):
        z, widening = market.shocks.value, 1.0
    else:  # the tails decide a worst case, so they get more than their share of the points
        sobol = torch.quasirandom.SobolEngine(market.noises, scramble=True, seed=0)
        uniforms = sobol.draw(POINTS // 8 if market.noises == 1 else POINTS, dtype=torch.float64)
        widening = 1 + 1.5 / max(market.noises, 2)
        z = widening * torch.special.ndtri(uniforms.clamp(min=1e-9))
    chances = (z.square().sum(1) * (widening**-2 - 1) / 2).softmax(0)
    growth = env.growth(z)
    assets = growth[:, : len(market.means)]
    assets *= assets.new_tensor(market.means) / (chances @ assets)
    return growth, chances


def efficient_mixes(weights: Weights, growth: Tensor, chances: Tensor, count: int) -> Tensor:
    """[count, holdings]: any of two holdings, or the efficient ones of more.

    The safest comes first, and they lie closest there, where a small change matters most.
    """
    shares = torch.linspace(0, 1, count, dtype=torch.float64) ** 1.5
    mean, covariance = chances @ growth, torch.cov(growth.T, correction=0, aweights=chances)
    if weights.size == 2:
        ends = weights.grid(2)[0]
        safe, risky = ends if covariance[0, 0] > covariance[1, 1] else ends.flip(0)
        return torch.lerp(safe, risky, shares[:, None])

    def best(tolerance: float) -> Tensor:
        def merit(mix: Tensor) -> tuple[Tensor, Tensor]:
            slope = tolerance * mean - covariance @ mix
            return 100 * (slope + tolerance * mean) @ mix / 2, 100 * slope

        return search.ascend(merit, weights, weights.center(), 100, 1e-12)[0]

    # Between its corners the frontier's mixes are linear in the mean, so a few points trace it.
    found = torch.stack([best(each) for each in (0.0, *np.geomspace(0.01, 100, 24))])
    means = (found @ mean).cummax(0).values.numpy()
    wanted = means[0] + (means[-1] - means[0]) * shares.numpy()
    return torch.from_numpy(np.stack([np.interp(wanted, means, each) for each in found.T], 1))
