"""Statistics of a series of returns, with intervals from a block bootstrap."""

import math
from collections.abc import Callable

import numpy as np

TAIL = 0.05
LEVEL = 0.95
RESAMPLES = 1000
_BATCH = 20

Statistics = Callable[[np.ndarray], dict[str, np.ndarray]]


def statistics(
    returns: np.ndarray, per_year: float, riskless: float = 0.0
) -> dict[str, np.ndarray]:
    """Of each series of simple returns [..., rows]. `riskless` is the return of cash in a row.

    Drawdown and CVaR are losses, so they are positive. A Sharpe ratio without risk is NaN.
    """
    rows = returns.shape[-1]
    deviation = returns.std(-1, ddof=min(1, rows - 1))
    risky = np.where(deviation > 1e-12, deviation, np.nan)
    return {
        "annual_return": (1 + returns).prod(-1) ** (per_year / rows) - 1,
        "volatility": deviation * math.sqrt(per_year),
        "sharpe": (returns.mean(-1) - riskless) / risky * math.sqrt(per_year),
        "max_drawdown": drawdown(returns).max(-1),
        "cvar": _cvar(returns),
    }


def drawdown(returns: np.ndarray) -> np.ndarray:
    """The loss from the highest wealth so far, the starting wealth included."""
    wealth = (1 + returns).cumprod(-1)
    return 1 - wealth / np.maximum.accumulate(wealth, -1).clip(min=1)


def _cvar(returns: np.ndarray) -> np.ndarray:
    """The mean loss in the worst `TAIL` of rows. The row on the boundary counts in part."""
    share = TAIL * returns.shape[-1]
    whole = math.floor(share)
    worst = np.partition(returns, whole, -1)
    return -(worst[..., :whole].sum(-1) + (share - whole) * worst[..., whole]) / share


def block_length(rows: int) -> int:
    """The cube root, the usual rate for a block bootstrap: 14 rows for ten years of days."""
    return max(1, round(rows ** (1 / 3)))


def bootstrap(
    function: Statistics, series: np.ndarray, block: int, seed: int
) -> dict[str, np.ndarray]:
    """Statistics [strategies, RESAMPLES] of circular blocks of `series` [strategies, rows].

    Every strategy gets the same blocks, so differences between them are paired.
    """
    rows, generator, batches = series.shape[1], np.random.default_rng(seed), []
    for _ in range(RESAMPLES // _BATCH):
        starts = generator.integers(rows, size=(_BATCH, math.ceil(rows / block), 1))
        chosen = (starts + np.arange(block)).reshape(_BATCH, -1)[:, :rows] % rows
        batches.append(function(series.take(chosen, axis=1)))
    return {name: np.concatenate([batch[name] for batch in batches], 1) for name in batches[0]}


def with_interval(value: float, draws: np.ndarray) -> dict[str, float | None]:
    """The value and its percentile interval, with None for what is undefined."""
    defined = draws[np.isfinite(draws)]
    if not math.isfinite(value) or len(defined) < len(draws) / 2:
        return {"value": float(value) if math.isfinite(value) else None, "low": None, "high": None}
    low, high = np.quantile(defined, [(1 - LEVEL) / 2, (1 + LEVEL) / 2])
    return {"value": float(value), "low": float(low), "high": float(high)}
