"""The part of a price table that can be fitted and traded, and what cash earned meanwhile."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.listing import without_short_gaps
from ctrsq.market.prices import periods_per_year
from ctrsq.reading.prices.frequency import HOLE, YEAR
from ctrsq.reading.prices.options import Options
from ctrsq.reading.prices.rates import column_name, read_rates
from ctrsq.reading.prices.read import read_period
from ctrsq.reading.prices.times import Period, show_date

STALE_RATE = pd.Timedelta(days=45)  # after which a cash rate is no longer known, at the least


@dataclass(frozen=True)
class History:
    """A row lies several periods after the last where dates were left out.

    A price is NaN only where its asset is not listed, and only if `of` was asked to be `ragged`.
    """

    prices: pd.DataFrame
    clock: np.ndarray  # [rows], in periods
    periods_per_year: int
    cash_rates: np.ndarray | None = None  # [rows], the latest that is known on each date, a year

    @classmethod
    def of(
        cls,
        source: Any,
        start: Any = None,
        end: Any = None,
        cash_rate: Any = None,
        cash_unit: str | None = None,
        ragged: bool = False,
        **reading: Any,
    ) -> "History":
        """From whatever `read_prices` takes, with its options. `cash_rate` is a series, or None."""
        if source is None:
            raise CtrsqError("A market needs prices: set env.prices=FILE.")
        options = Options(**reading)
        rates = None if cash_rate is None else read_rates(cash_rate, cash_unit, source, options)
        table = read_period(source, options, Period(start, end), column_name(cash_rate))
        kept = without_short_gaps(table) if ragged else table.dropna()
        if len(kept) < 2:
            raise CtrsqError(
                f"{', '.join(table.columns)} have prices on {len(kept)} common date(s). "
                + _why_none_in_common(table)
            )
        periods = periods_per_year(kept.index)
        if rates is not None and options.returns and rates.index[0] == kept.index[1]:
            rates = pd.concat([rates[:1].set_axis(kept.index[:1]), rates])  # prices start earlier
        cash = None if rates is None else _known_rates(rates, kept.index)
        history = cls(kept, _clock(table.index, kept.index, periods), periods, cash)
        if len(kept) < len(table):
            lacking = ", ".join(table.columns[table.drop(index=kept.index).isna().any()])
            longer = len(without_short_gaps(table)) > len(kept)
            warn(
                f"Using the {'period' if ragged else 'common period,'} {history.period}: "
                f"{len(table) - len(kept):,} of {len(table):,} dates are left out, as they lack a "
                f"price for {lacking}. Nothing is filled in."
                + " To use each asset while it is listed, set env.min_history."
                * longer
            )
        return history

    def __len__(self) -> int:
        return len(self.prices)

    def __getitem__(self, rows: slice) -> "History":
        cash = None if self.cash_rates is None else self.cash_rates[rows]
        return History(self.prices.iloc[rows], self.clock[rows], self.periods_per_year, cash)

    def seasoned(self, years: float, rows: int) -> "History":
        """The assets that are listed now, and have been for so many years and rows. Since then."""
        listed = self.prices.notna()[::-1].cummin()[::-1]
        lengths = listed.sum().to_numpy()
        ages = self.clock[-1] - self.clock[-np.maximum(lengths, 1)]
        kept = (lengths >= rows) & (ages + 0.5 >= years * self.periods_per_year)
        history = replace(self, prices=self.prices.where(listed).loc[:, kept])
        return history[-lengths[kept].max(initial=1) :]

    @property
    def common(self) -> "History":
        """From the row on which the last of the assets was listed."""
        return self[int(self.prices.notna().all(axis=1).argmax()) :]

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
            "prices": np.where(self.prices.isna(), np.array(None), self.prices).tolist(),
            "clock": self.clock.tolist(),
            "periods_per_year": self.periods_per_year,
            **({} if self.cash_rates is None else {"cash_rates": self.cash_rates.tolist()}),
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "History":
        dates = pd.to_datetime(data["dates"], format="ISO8601").as_unit("us").rename("Date")
        prices = pd.DataFrame(data["prices"], dates, data["assets"], dtype=float)
        cash = np.array(data["cash_rates"]) if "cash_rates" in data else None
        return cls(prices, np.array(data["clock"]), data["periods_per_year"], cash)


def _known_rates(rates: pd.Series, dates: pd.Index) -> np.ndarray:
    """The latest rate on or before each date."""
    usual = rates.index.to_series().diff().median() if len(rates) > 1 else STALE_RATE
    known = rates.reindex(dates, method="ffill", tolerance=max(STALE_RATE, 2.5 * usual))
    if known.isna().any():
        unknown = known.index[known.isna()]
        raise CtrsqError(
            f"The cash rate {rates.name!r} runs from {show_date(rates.index[0])} to "
            f"{show_date(rates.index[-1])}, and is not known on {len(unknown):,} of the prices' "
            f"dates, from {show_date(unknown[0])} to {show_date(unknown[-1])}. Give a longer "
            "series, or leave those dates out with env.start or env.end."
        )
    return known.to_numpy()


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
