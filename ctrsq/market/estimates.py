"""Drift and covariance a year, from a history at its own frequency."""

from typing import NamedTuple

import numpy as np

from ctrsq.errors import CtrsqError
from ctrsq.market.history import History

DRIFT_SPREAD = 0.05  # how far true drifts are taken to lie from their common mean, a year
FEWEST_RETURNS = 5
LEAST_VOLATILITY = 1e-7  # a year; below it, what moves is rounding
TWINS = 1 - 1e-5  # the correlation of one series with a rounded copy of itself


class Estimates(NamedTuple):
    """The parameters of dS/S = μ dt + σ dW."""

    mu: np.ndarray
    sigma: np.ndarray
    corr: np.ndarray
    mu_se: np.ndarray  # of each asset's own mean, before shrinkage


def fewest_rows(assets: int) -> int:
    return max(assets + 2, FEWEST_RETURNS) + 1


def estimate(history: History, mu_shrinkage: float | None = None) -> Estimates:
    """Volatilities are the sample's own. Correlations get Ledoit and Wolf's shrinkage.

    μ is the log drift plus σ²/2, shrunk by `shrink_means`. With a series of cash rates, it is the
    mean excess over cash that is estimated, and the latest rate is added. Each asset's μ and σ
    come from all of its own rows, and the correlations from those that all share.
    """
    from sklearn.covariance import ledoit_wolf

    common, cash = history.common, history.cash_rates
    _check_length(common)
    returns, spans = history.log_returns, history.spans[:, None]
    listed = ~np.isnan(returns)
    years = np.array([spans[own].sum() for own in listed.T])
    log_drift = np.nansum(returns, 0) / years
    shocks = (returns - log_drift * spans) / np.sqrt(spans)
    sigma = np.sqrt(np.nansum(np.square(shocks), 0) / (listed.sum(0) - 1))
    shocks = shocks[1 - len(common) :]
    _check_distinct(common, shocks, np.minimum(sigma, np.ptp(shocks, axis=0)))
    if cash is not None:
        log_drift += cash[-1] - (cash[:-1, None] * spans * listed).sum(0) / years
    corr = split_covariance(ledoit_wolf(shocks / sigma, assume_centered=True)[0])[1]
    errors = sigma / np.sqrt(years)
    mu = shrink_means(log_drift + sigma**2 / 2, errors, mu_shrinkage)
    return Estimates(mu, sigma, corr, errors)


def shrink_means(means: np.ndarray, errors: np.ndarray, share: float | None) -> np.ndarray:
    """Move each mean toward the common one, by `share` or else by error²/(error² + spread²).

    That is the posterior mean under a normal prior. A volatile asset moves most of the way, and a
    money-market fund hardly at all, where one share for all would credit it with a stock's return.
    """
    variances = errors**2 + DRIFT_SPREAD**2
    common = np.average(means, weights=1 / variances)
    return means + (common - means) * (errors**2 / variances if share is None else share)


def split_covariance(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Volatilities and correlations."""
    sigma = np.sqrt(np.diag(covariance))
    return sigma, covariance / np.outer(sigma, sigma)


def _check_length(history: History) -> None:
    assets = history.assets
    if len(history) < fewest_rows(len(assets)):
        raise CtrsqError(
            f"Too few rows: {len(history)} common dates ({history.period}) cannot give a "
            f"covariance for {len(assets)} asset(s), {', '.join(assets)}. That needs at least "
            f"{fewest_rows(len(assets))}. Use a longer history, or fewer assets with env.assets."
        )


def _check_distinct(history: History, shocks: np.ndarray, sigma: np.ndarray) -> None:
    names = np.array(history.assets)
    if (flat := sigma < LEAST_VOLATILITY).any():
        raise CtrsqError(
            f"Constant column(s), with no risk to estimate from {history.period}: "
            f"{', '.join(names[flat])}. Leave them out with env.assets. For a riskless holding, "
            "set env.cash_rate."
        )
    twins = np.argwhere(np.triu(np.atleast_2d(np.corrcoef(shocks.T)), 1) > TWINS)
    if len(twins):
        pairs = "; ".join(" and ".join(names[pair]) for pair in twins[:10])
        raise CtrsqError(
            f"Duplicated columns, with the same returns from {history.period}: {pairs}. "
            "Keep one of each with env.assets."
        )
