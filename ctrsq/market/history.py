"""The part of a price table that can be fitted and traded: the dates that all assets share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.frequency import periods_per_year
from ctrsq.market.price_series import show_date
from ctrsq.market.prices import read_prices

HOLE = pd.Timedelta(days=12)  # longer than any run of holidays


@dataclass(frozen=True)
class History:
    """Prices with no gap. A row lies several periods after the last where dates were left out."""

    prices: pd.DataFrame
    clock: np.ndarray  # [rows], in periods
    periods_per_year: int

    @classmethod
    def of(cls, source: Any, start: Any = None, end: Any = None, **reading: Any) -> "History":
        """From a DataFrame, or from whatever `read_prices` takes, with its options."""
        if source is None:
            raise CtrsqError("A market needs prices: set env.prices=FILE.")
        if isinstance(source, pd.DataFrame):
            table = _checked(source, reading)
        else:
            table = read_prices(source, **reading)
        table = _between(table, start, end)
        common = table.dropna()
        if len(common) < 2:
            raise CtrsqError(
                f"{', '.join(table.columns)} have prices on {len(common)} common date(s). "
                "Choose assets whose histories overlap, with env.assets."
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


def _checked(table: pd.DataFrame, reading: dict[str, Any]) -> pd.DataFrame:
    """A user's own table, in the form that `read_prices` gives."""
    given = {option: value for option, value in reading.items() if value is not None}
    if given:
        raise CtrsqError(f"{', '.join(given)} can be set for a file, but not for a DataFrame.")
    if not isinstance(table.index, pd.DatetimeIndex):
        raise CtrsqError("The index of a DataFrame of prices must be a DatetimeIndex.")
    table = table.rename(columns=str).tz_localize(None).sort_index().rename_axis("Date")
    if table.index.has_duplicates or table.index.hasnans or table.columns.has_duplicates:
        raise CtrsqError("A DataFrame of prices must have distinct dates and distinct columns.")
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    wrong = table.notna() & ~((numbers > 0) & np.isfinite(numbers))
    if wrong.to_numpy().any():
        names = ", ".join(table.columns[wrong.any()])
        raise CtrsqError(f"Prices must be positive numbers, or NaN where missing. See {names}.")
    return numbers


def _between(table: pd.DataFrame, start: Any, end: Any) -> pd.DataFrame:
    """A year or a month counts whole, at either end."""
    if start is None and end is None:
        return table
    try:
        chosen = table.loc[slice(*(None if day is None else str(day) for day in (start, end)))]
    except (TypeError, ValueError, KeyError):
        raise CtrsqError(
            f"env.start and env.end are dates such as 2015 or 2015-06-30, not {start} and {end}."
        ) from None
    if len(chosen) < 2:
        raise CtrsqError(
            f"env.start and env.end leave {len(chosen)} row(s) of prices, which run from "
            f"{show_date(table.index[0])} to {show_date(table.index[-1])}."
        )
    return chosen


def _clock(every: pd.Index, common: pd.Index, periods: int) -> np.ndarray:
    """Count the periods that pass, so that a return across a gap is not taken for one period's."""
    same_calendar = periods_per_year(every) == periods
    rows = np.diff(every.get_indexer(common)) if same_calendar else np.ones(len(common) - 1)
    gaps = common[1:] - common[:-1]
    by_calendar = np.round(gaps / pd.Timedelta(days=365.25) * periods).to_numpy()
    steps = np.where(gaps > HOLE, np.maximum(rows, by_calendar), rows)
    return np.concatenate([[0], steps.cumsum()]).astype(int)
