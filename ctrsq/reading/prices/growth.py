"""Returns: told from prices, compounded into prices, and preferred to an unadjusted price."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.frequency import periods_per_year
from ctrsq.reading.prices.options import remedy
from ctrsq.reading.prices.series import Quotes
from ctrsq.reading.prices.times import show_date
from ctrsq.reading.prices.words import CRSP_PRICES, TOTAL_RETURNS, Field, field_of
from ctrsq.reading.tables import NumberColumn
from ctrsq.reading.tables.words import fold

MISSING_RETURNS = [-99.99, -999.0]  # the marks in Kenneth French's data library
MISSING_FRACTIONS = [-44.0, -55.0, -66.0, -77.0, -88.0, -99.0]  # CRSP's
GROWTH: dict[str, Callable[[pd.Series], pd.Series]] = {
    "fraction": lambda returns: 1 + returns,
    "percent": lambda returns: 1 + returns / 100,
    "log": np.exp,
    "gross": lambda returns: returns,
}
ROUNDING = 3e-4  # how far rounding may part a return from the price's own change


def refuse_returns(quotes: Quotes) -> None:
    asset, numbers, values = quotes.asset, quotes.listing.numbers, quotes.values.dropna()
    words = " ".join([numbers.label, *(row[0] for row in numbers.table.header)])
    is_fund = numbers.table.in_memory and values.min() > 10  # one may be called Total Return
    if _has_percent_signs(numbers):
        sign = "they have percent signs"
    elif (negative := (values < 0).mean()) > 0.1:
        sign = f"prices are positive numbers, but {negative:.0%} of those for {asset} are negative"
    elif field_of(numbers.label) is Field.RETURN and not is_fund:
        sign = f"the column is called {numbers.label!r}"
    elif re.search(r"(?i)\breturns?\b|rendite", words) and values.abs().max() < 1:
        sign = "the header says so, and all are below 1"
    else:
        if _looks_gross(values):
            advice = remedy("returns", "gross", "false")
            warn(f"{asset} looks like gross returns, not prices. {advice}")
        return
    raise CtrsqError(
        f"{numbers.table.name}: the numbers for {asset} look like returns, not prices: {sign}. "
        f"{remedy('returns', 'percent', 'fraction', 'log')} 1.5 is percent, 0.015 is fraction."
    )


def _has_percent_signs(numbers: NumberColumn) -> bool:
    return any("%" in cell for cell in numbers.table.sample(numbers.column))


def _looks_gross(values: pd.Series) -> bool:
    """Near 1, and with no memory of the last value."""
    near_one = len(values) > 30 and abs(values.median() - 1) < 0.03
    return near_one and values.diff().std() > 1.1 * values.std() > 0.003


def growth_factors(quotes: Quotes, unit: str) -> pd.Series:
    asset, numbers = quotes.asset, quotes.listing.numbers
    marks = MISSING_RETURNS + MISSING_FRACTIONS * (unit == "fraction")
    values = quotes.values.mask(quotes.values.isin(marks))
    signed = unit == "percent" and _has_percent_signs(numbers)  # and so already divided by 100
    growth = GROWTH["fraction" if signed else unit](values)
    if (ruin := growth <= 0).any():
        raise CtrsqError(
            f"{numbers.table.name}: with returns={unit}, {asset} loses 100% or more on "
            f"{show_date(ruin.idxmax())}. Is returns=percent meant?"
        )
    if (growth - 1).abs().median() > 0.25:
        warn(f"With returns={unit}, {asset} typically moves over 25% a period. Check that option.")
    if unit == "percent" and values.count() > 20 and values.min() < 0 and growth.std() < 5e-4:
        warn(f"With returns=percent, {asset} hardly moves. Is returns=fraction meant?")
    return growth


def compound(growth: pd.DataFrame) -> pd.DataFrame:
    """Prices that stand at 100 one period before each asset's first return."""
    if growth.iloc[0].notna().any():
        growth = growth.reindex(growth.index.insert(0, _period_before(growth.index)))
    prices = 100 * growth.cumprod()
    for column, first in enumerate(growth.notna().to_numpy().argmax(axis=0)):
        prices.iloc[first - 1, column] = 100.0
    return prices


def _period_before(index: pd.DatetimeIndex) -> pd.Timestamp:
    periods = periods_per_year(index)
    if 200 < periods < 270 and (index.day_of_week < 5).all():
        return index[0] - pd.offsets.BDay()
    if 12 % periods:
        return index[0] - (index[1:] - index[:-1]).median()
    earlier = index[0] - pd.DateOffset(months=12 // periods)
    return earlier + pd.offsets.MonthEnd(0) if index.is_month_end.all() else earlier


def follow_returns(prices: pd.Series, quotes: Quotes) -> pd.Series | None:
    """Unadjusted prices, regrown from the first by the returns beside them. None keeps them.

    The returns' unit is the one in which they best match the changes of the price. Where a return
    is missing, that change stands in.
    """
    beside, known = quotes.listing.returns, prices.dropna()
    if beside is None or quotes.returns is None or quotes.returns[known.index[1:]].isna().all():
        return None
    moves = np.log(known).diff()
    crsp = fold(quotes.listing.numbers.label) in CRSP_PRICES
    units = ["fraction"] if crsp else ["log"] if "log" in fold(beside.label) else list(GROWTH)
    surplus = {unit: _log_growth(quotes.returns, unit, known.index) - moves for unit in units}
    total = fold(beside.label) in TOTAL_RETURNS
    drift = [own.cumsum().abs().max() for own in surplus.values() if own.count() > len(own) / 3]
    if not total and min(drift, default=np.inf) < ROUNDING * len(known) ** 0.5:
        return None  # they were computed from these prices
    misfit = {unit: (own / moves[moves != 0]).abs().median() for unit, own in surplus.items()}
    fitting = sorted((unit for unit in units if crsp or misfit[unit] < 0.8), key=misfit.__getitem__)
    if fitting:
        return prices * np.exp(surplus[fitting[0]].fillna(0).cumsum())
    warn(
        f"{beside.table.name}: {beside.label!r} does not follow the price of {quotes.asset}, and "
        f"was left out. To take it instead: {remedy('returns', 'percent', 'fraction')}"
    )
    return None


def _log_growth(returns: pd.Series, unit: str, priced: pd.Index) -> pd.Series:
    """From each priced row to the next, NaN where the return is missing or impossible."""
    with np.errstate(over="ignore"):
        growth = GROWTH[unit](returns)
    logs = np.log(growth.where(np.isfinite(growth) & (growth > 0)))
    return logs.fillna(0).cumsum()[priced].diff().where(logs[priced].notna())
