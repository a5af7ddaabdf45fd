"""Made-up prices for the tests of markets and backtests."""

from pathlib import Path

import numpy as np
import pandas as pd

PRICE_FILES = Path(__file__).parent / "data" / "prices"


def random_prices(rows=300, names=("A", "B", "C"), freq="W-FRI", scale=0.025, seed=0, df=None):
    generator, shape = np.random.default_rng(seed), (rows, len(names))
    shocks = generator.standard_t(df, shape) if df else generator.normal(size=shape)
    shocks = shocks * np.linspace(0.6, 1.4, len(names)) + 0.5 * generator.normal(size=(rows, 1))
    return table(100 * np.exp(np.cumsum(scale * (0.08 + shocks), 0)), names, freq)


def table(prices, names=("A",), freq="B"):
    dates = pd.date_range("2015-01-02", periods=len(prices), freq=freq, name="Date")
    return pd.DataFrame(np.asarray(prices, dtype=float), dates, list(names))


def assert_same(found, expected):
    assert list(found.columns) == list(expected.columns)
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
