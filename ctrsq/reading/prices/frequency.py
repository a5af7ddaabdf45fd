"""How many rows of a price table make a year."""

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError

HOLE = pd.Timedelta(days=12)  # longer than any run of holidays
YEAR = pd.Timedelta(days=365.25)
# The range of typical days between rows, and the periods a year that it stands for.
CALENDARS = [
    (6, 8, 52),
    (13, 16, 26),
    (27, 33, 12),
    (58, 64, 6),
    (85, 95, 4),
    (178, 187, 2),
    (360, 370, 1),
]


def periods_per_year(index: pd.Index) -> int:
    """The rows in a calendar year: 52, 26, 12, 6, 4, 2 or 1 for weeks up to years.

    Daily and intraday rows are counted, once they span a year. Until then, and where the count is
    within 1% of it, the convention holds: 252 trading days, 313 days in six-day weeks or 365 in
    seven-day weeks, times the usual rows a day. Any other spacing gives its average.

    Args:
        index: The dates of the prices.

    Examples:
        >>> periods_per_year(pd.date_range("2024-01-05", periods=10, freq="W-FRI"))
        52
    """
    stamps = pd.DatetimeIndex(index).tz_localize(None).unique().sort_values()
    if len(stamps) < 2:
        raise CtrsqError("At least two dates are needed to tell how often prices were taken.")
    rows_a_day = stamps.normalize().value_counts().sort_index()
    days = pd.DatetimeIndex(rows_a_day.index)
    gaps = np.diff(days.to_numpy()) / np.timedelta64(1, "D")
    typical = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1
    if typical == 1:
        usual = round(rows_a_day.median()) * _days_a_year(rows_a_day)
        steps = stamps[1:] - stamps[:-1]
        steps = steps[steps <= HOLE]
        if (span := steps.to_series().sum()) < 0.95 * YEAR:
            return usual
        counted = len(steps) * (YEAR / span)
        return usual if abs(counted / usual - 1) < 0.01 else round(counted)
    if len(gaps) == 1 and np.busday_count(days[0].date(), days[1].date()) == 1:
        return 252
    for shortest, longest, periods in CALENDARS:
        if shortest <= typical <= longest:
            return periods
    return max(1, round(365.25 / gaps.mean()))


def _days_a_year(rows_a_day: pd.Series) -> int:
    """By the days of the week that usually have rows."""
    weekdays = rows_a_day.groupby(rows_a_day.index.day_of_week).sum()
    if len(rows_a_day) < 14:
        return 365 if {5, 6} <= set(weekdays.index) else 252
    return {7: 365, 6: 313}.get((weekdays > weekdays.median() / 2).sum(), 252)
