"""The simple portfolios that a backtest runs beside the policy."""

import numpy as np
import torch
from scipy import optimize

from ctrsq.market.env import Market
from ctrsq.references.numerics.search import sum_constraints


def equal_weight(market: Market) -> np.ndarray:
    """The same share in each asset and nothing in cash, or the nearest that the limits allow."""
    weights = torch.zeros(len(market.holdings), dtype=torch.float64)
    weights[: len(market.assets)] = 1 / len(market.assets)
    return market.actions.project(weights).numpy()


def minimum_variance(market: Market) -> np.ndarray:
    """Within the limits, and with the cash of `equal_weight`: all cash would have no variance."""
    start, assets = equal_weight(market), len(market.assets)
    loadings = market.loadings.value.numpy()
    covariance = loadings @ loadings.T / min(market.sigma) ** 2
    low, high = np.array(market.actions.low), np.array(market.actions.high)
    low[assets:] = high[assets:] = start[assets:]
    result = optimize.minimize(
        lambda weights: (weights @ covariance @ weights, 2 * covariance @ weights),
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(low, high),
        constraints=sum_constraints(market.actions, np.ones(len(start))),
        options={"maxiter": 1000, "ftol": 1e-14},
    )
    return market.actions.project(torch.tensor(result.x)).numpy()
