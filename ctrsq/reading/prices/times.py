"""Which day each price belongs to, so that the prices of different markets line up."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.frequency import periods_per_year

CALENDAR_PERIODS = {52: ("W", "week"), 12: ("M", "month"), 4: ("Q", "quarter"), 1: ("Y", "year")}


class Period(NamedTuple):
    """The first and last dates to use. A year or a month counts whole, at either end."""

    start: Any = None
    end: Any = None

    def of(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows in the period, of a table with ascending dates."""
        try:
            return table.loc[slice(*(None if day is None else str(day) for day in self))]
        except (TypeError, ValueError, KeyError):
            raise CtrsqError(
                "env.start and env.end are dates such as 2015 or 2015-06-30, "
                f"not {self.start} and {self.end}."
            ) from None


def time_stamps(times: pd.DataFrame, priced: np.ndarray, name: str) -> pd.Series:
    """One asset's days, or its times if days usually have several prices.

    `times` are `local` and `utc`. Only the rows that are `priced` decide, as a table of several
    markets has rows at each market's own hour. The others' rows are dropped.
    """
    known = times[priced]
    if known["local"].dt.normalize().nunique() < 0.6 * known["local"].nunique():
        return times["utc" if times["utc"].notna().all() else "local"]
    days = times["local"].dt.normalize()
    clock = times["local"] - days
    own = clock.isin(clock[priced]).to_numpy()
    return _trading_days(times[own], priced[own], name)


def _trading_days(times: pd.DataFrame, priced: np.ndarray, name: str) -> pd.Series:
    """The day as written, unless a change of time zone has put midnight on the evening before."""
    clock = times["local"].dt
    days = clock.normalize()
    if not (sundays := (clock.day_of_week == 6) & priced).any():
        return days
    in_utc = times["utc"].fillna(times["local"]) == times["local"]  # or perhaps so, with no zone
    late = clock.hour >= np.where(in_utc, 11, 18)
    shifted = days + late.to_numpy().astype("timedelta64[D]")
    if (shifted[priced].dt.day_of_week >= 5).any() or (clock.minute % 30).any():
        return days
    warn(
        f"{name}: times such as Sunday {times['local'][sundays].iloc[0]} were read as midnight in "
        "the exchange's time zone, and so as the next day. To keep the days, leave out the times."
    )
    return shifted


def join_periods(table: pd.DataFrame) -> pd.DataFrame:
    """Sources date a month by its first day, its last or its last trading day, and so a week."""
    known = table.notna().sum() > 1
    if not known.all() or table.dropna(how="all").notna().all(axis=None):
        return table
    frequencies = (periods_per_year(column.dropna().index) for _, column in table.items())
    periods = next(frequencies)
    if periods not in CALENDAR_PERIODS or any(other != periods for other in frequencies):
        return table
    code, word = CALENDAR_PERIODS[periods]
    rows = table.dropna(how="all")
    keys = rows.index.to_period(code)
    if keys.is_unique or (rows.groupby(keys).count() > 1).any(axis=None):
        return table
    first, second = rows[keys == keys[keys.duplicated()][0]][:2].iterrows()
    dated = [f"{row.first_valid_index()} {show_date(day)}" for day, row in (first, second)]
    warn(
        f"The assets date a {word} differently ({', '.join(dated)}), and were joined by {word} on "
        "the latest date. Correlations are too low if the prices are in fact of different days."
    )
    return rows.groupby(keys).first().set_axis(rows.index[~keys.duplicated(keep="last")])


def show_date(stamp: pd.Timestamp) -> str:
    return str(stamp).removesuffix(" 00:00:00")
