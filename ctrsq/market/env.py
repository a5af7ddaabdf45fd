"""Portfolios of named assets, whose parameters came from prices. They hold plain data only."""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Portfolio
from ctrsq.envs.constant import Constant
from ctrsq.envs.portfolio.env import holdings_of
from ctrsq.errors import CtrsqError


class Market(Portfolio):
    """A `Portfolio` whose `holdings` have names. Use `Market.from_prices` to estimate one.

    Args:
        assets: The assets' names.
        periods_per_year: The rows a year of the prices that it was estimated from.
        period: The dates of those prices, as text.
        **portfolio: The arguments of `Portfolio`.

    Examples:
        >>> import numpy as np, pandas as pd
        >>> moves = np.random.default_rng(0).normal(0.001, 0.02, (200, 2))
        >>> dates = pd.date_range("2020-01-03", periods=200, freq="W-FRI")
        >>> prices = pd.DataFrame(np.exp(moves.cumsum(0)), dates, ["Stocks", "Gold"])
        >>> Market.from_prices(prices, cash_rate=0.02).holdings
        ['Stocks', 'Gold', 'cash']
    """

    _typed = False

    def __init__(
        self, assets: list[str], periods_per_year: int, period: str, **portfolio: Any
    ) -> None:
        self.assets, self.periods_per_year, self.period = list(assets), periods_per_year, period
        super().__init__(**portfolio)

    def _name_holdings(self) -> list[str]:
        if len(self.assets) != len(self.mu):
            raise CtrsqError(f"mu has {len(self.mu)} entries for {', '.join(self.assets)}.")
        return holdings_of(self.assets, self.cash_rate is not None)

    @staticmethod
    def from_prices(prices: Any, **options: Any) -> "Market":
        """Estimate a market from prices. It is long-only unless `min_weight` says otherwise.

        Args:
            prices: A DataFrame, or anything else that `read_prices` takes.
            **options: The options of `read_prices`; `contribution`, `x0`, `horizon`,
                `min_weight`, `max_weight`, `groups`, `cost` and `start_weights` as for a
                `Portfolio`; and those below.

        Keyword Args:
            start (str | int): The first date to use, such as 2015 or "2015-06-30".
            end (str | int): The last date to use.
            mu (list | dict): Your own drifts a year, for all assets or for some by name.
            mu_shrinkage (float): The share by which estimated drifts move to their common mean. By
                default each moves as far as its standard error calls for.
            resample (bool): Whether to draw each step's returns from blocks of the real ones,
                which keeps fat tails.
            steps (int): The rebalancings in a horizon. By default they are monthly and at least
                12, but no more than the file has rows.
            cash_rate (float | str | Series): A number, or rates by date: a column of the prices, a
                file or a Series.
            cash_unit (str): "percent" or "fraction" a year, for such rates.
            min_history (float): The years of prices that an asset needs. With it, assets that list
                late or are delisted cost the others no dates.
        """
        from ctrsq.market.calibration import prepare  # pandas and scikit-learn load slowly

        history, recipe = prepare(prices, **options)
        return recipe.fit(history, build_market, announce=True)

    def arguments(self) -> dict[str, Any]:
        origin = {
            "assets": self.assets,
            "periods_per_year": self.periods_per_year,
            "period": self.period,
        }
        return origin | (super().arguments() or {})

    @property
    def market_facts(self) -> dict[str, Any]:
        """What a run's summary says about its market."""
        arguments = self.arguments()
        shown = ("assets", "period", "periods_per_year", "mu", "sigma")
        return {key: arguments[key] for key in shown} | {"resampled": self.overrides("draw_noise")}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self.holdings)}; {self.period})"


class ResampledMarket(Market):
    """A market whose every step is one block of real returns, moved to the mean `mu`.

    `blocks` are simple returns [blocks, assets] over the length of a step. They are standardised,
    so a step gives them back exactly if `sigma` and `corr` are their own.
    """

    symmetric_noise = False

    def __init__(self, blocks: list[list[float]], **market: Any) -> None:
        super().__init__(**market)
        self.blocks = blocks
        centered = torch.tensor(blocks, dtype=torch.float64)
        centered -= centered.mean(0)
        root = torch.linalg.cholesky(centered.T @ centered / len(centered))
        self._shocks = Constant(torch.linalg.solve_triangular(root, centered.T, upper=False).T)

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"blocks": self.blocks}

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        draws = (math.prod(out.shape[:-1]),)
        chosen = torch.randint(len(self.blocks), draws, generator=generator, device=out.device)
        return out.copy_(self._shocks.like(out)[chosen].view(out.shape))


def build_market(**arguments: Any) -> Market:
    return (ResampledMarket if "blocks" in arguments else Market)(**arguments)
