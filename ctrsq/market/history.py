"""The part of a price table that can be fitted and traded: the dates that all assets share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.prices import periods_per_year
from ctrsq.reading.prices.frequency import HOLE, YEAR
from ctrsq.reading.prices.options import Options
from ctrsq.reading.prices.read import read_period
from ctrsq.reading.prices.times import Period, show_date


@dataclass(frozen=True)
class History:
    """Prices with no gap. A row lies several periods after the last where dates were left out."""

    prices: pd.DataFrame
    clock: np.ndarray  # [rows], in periods
    periods_per_year: int

    @classmethod
    def of(cls, source: Any, start: Any = None, end: Any = None, **reading: Any) -> "History":
        """From whatever `read_prices` takes, with its options."""
        if source is None:
            raise CtrsqError("A market needs prices: set env.prices=FILE.")
        table = read_period(source, Options(**reading), Period(start, end))
        common = table.dropna()
        if len(common) < 2:
            raise CtrsqError(
                f"{', '.join(table.columns)} have prices on {len(common)} common date(s). "
                + _why_none_in_common(table)
            )
        periods = periods_per_year(common.index)
        history = cls(common, _clock(table.index, common.index, periods), periods)
        if len(common) < len(table):
            lacking = ", ".join(table.columns[table.isna().any()])
            warn(
                f"Using the common period, {history.period}: {len(table) - len(common):,} of "
                f"{len(table):,} dates are left out, as they lack a price for {lacking}. "
                "Nothing is filled in."
            )
        return history

    def __len__(self) -> int:
        return len(self.prices)

    def __getitem__(self, rows: slice) -> "History":
        return History(self.prices.iloc[rows], self.clock[rows], self.periods_per_year)

    @property
    def assets(self) -> list[str]:
        return list(self.prices.columns)

    @property
    def period(self) -> str:
        return f"{self.date(0)} to {self.date(-1)}"

    @property
    def spans(self) -> np.ndarray:
        """The years from each row to the next, [rows − 1]."""
        return np.diff(self.clock) / self.periods_per_year

    @property
    def log_returns(self) -> np.ndarray:
        """[rows − 1, assets]."""
        prices = np.ascontiguousarray(self.prices)  # sums round alike, whatever pandas' layout
        return np.log(prices[1:] / prices[:-1])

    def date(self, row: int) -> str:
        return show_date(self.prices.index[row])

    def to_data(self) -> dict[str, Any]:
        return {
            "assets": self.assets,
            "dates": [stamp.isoformat() for stamp in self.prices.index],
            "prices": self.prices.to_numpy().tolist(),
            "clock": self.clock.tolist(),
            "periods_per_year": self.periods_per_year,
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "History":
        dates = pd.to_datetime(data["dates"], format="ISO8601").rename("Date")
        prices = pd.DataFrame(data["prices"], dates, data["assets"])
        return cls(prices, np.array(data["clock"]), data["periods_per_year"])


def _why_none_in_common(table: pd.DataFrame) -> str:
    if len(table) < 2:
        return "At least two are needed."
    dates = {asset: column.dropna().index for asset, column in table.items()}
    latest = max(dates, key=lambda asset: dates[asset][0])
    earliest = min(dates, key=lambda asset: dates[asset][-1])
    if dates[latest][0] >= dates[earliest][-1]:
        return (
            f"{earliest} ends on {show_date(dates[earliest][-1])}, and {latest} starts on "
            f"{show_date(dates[latest][0])}. Choose histories that overlap, with env.assets."
        )
    samples = (
        f"{asset} has {show_date(own[own >= dates[latest][0]][0])}" for asset, own in dates.items()
    )
    return (
        f"Their histories overlap, but their dates differ: {', '.join(samples)[:300]}. "
        "Give prices that were taken on the same dates."
    )


def _clock(every: pd.Index, common: pd.Index, periods: int) -> np.ndarray:
    """Count the periods that pass, so that a return across a gap is not taken for one period's."""
    same_calendar = periods_per_year(every) == periods
    rows = np.diff(every.get_indexer(common)) if same_calendar else np.ones(len(common) - 1)
    gaps = common[1:] - common[:-1]
    by_calendar = np.round(gaps / YEAR * periods).to_numpy()
    steps = np.where(gaps > HOLE, np.maximum(rows, by_calendar), rows)
    return np.concatenate([[0], steps.cumsum()]).astype(int)
