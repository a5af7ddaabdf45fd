"""How many rows of a price table make a year."""

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError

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
    """252 for trading days, 365 for seven-day weeks, then 52, 26, 12, 6, 4, 2 and 1.

    Intraday rows count as their usual number a day times the days a year. Any other spacing
    gives the average number of rows a year.
    """
    stamps = pd.DatetimeIndex(index).tz_localize(None).unique().sort_values()
    if len(stamps) < 2:
        raise CtrsqError("At least two dates are needed to tell how often prices were taken.")
    rows_a_day = stamps.normalize().value_counts().sort_index()
    days = pd.DatetimeIndex(rows_a_day.index)
    gaps = np.diff(days.to_numpy()) / np.timedelta64(1, "D")
    typical = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1
    if typical == 1:
        seven_day_week = days.day_of_week.nunique() == 7 and (gaps == 1).mean() > 0.87
        short_with_weekend = len(days) < 7 and {5, 6} <= set(days.day_of_week)
        return round(rows_a_day.median()) * (365 if seven_day_week or short_with_weekend else 252)
    if len(gaps) == 1 and np.busday_count(days[0].date(), days[1].date()) == 1:
        return 252
    for shortest, longest, periods in CALENDARS:
        if shortest <= typical <= longest:
            return periods
    return max(1, round(365.25 / gaps.mean()))
