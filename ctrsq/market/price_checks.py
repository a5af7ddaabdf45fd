"""Doubts about the numbers of a price table, and returns turned into prices."""

import re

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.frequency import periods_per_year
from ctrsq.market.price_options import remedy
from ctrsq.market.price_series import Quotes, show_date
from ctrsq.market.price_words import Field, field_of

MISSING_RETURNS = [-99.99, -999.0]  # the marks in Kenneth French's data library
JUMP = 1.9  # just under a two-for-one split


def refuse_returns(quotes: Quotes, asset: str) -> None:
    values = quotes.values.dropna()
    words = " ".join([quotes.column.label, *(row[0] for row in quotes.table.header)])
    if quotes.has_percent_signs:
        sign = "they have percent signs"
    elif (values < 0).mean() > 0.1:
        sign = f"{(values < 0).mean():.0%} of them are negative"
    elif field_of(quotes.column.label) is Field.RETURN:
        sign = f"the column is called {quotes.column.label!r}"
    elif re.search(r"(?i)\breturns?\b|rendite", words) and values.abs().max() < 1:
        sign = "the header says so, and all are below 1"
    else:
        if _looks_gross(values):
            advice = remedy("returns", "gross", "false")
            warn(f"{asset} looks like gross returns, not prices. {advice}")
        return
    raise CtrsqError(
        f"{quotes.table.name}: the numbers for {asset} look like returns, not prices: {sign}. "
        f"{remedy('returns', 'percent', 'fraction', 'log')} 1.5 is percent, 0.015 is fraction."
    )


def _looks_gross(values: pd.Series) -> bool:
    """Near 1, and with no memory of the last value."""
    near_one = len(values) > 30 and abs(values.median() - 1) < 0.03
    return near_one and values.diff().std() > 1.1 * values.std() > 0.003


def growth_factors(quotes: Quotes, asset: str, unit: str) -> pd.Series:
    values = quotes.values.mask(quotes.values.isin(MISSING_RETURNS))
    if unit == "percent" and not quotes.has_percent_signs:
        values = values / 100
    growth = np.exp(values) if unit == "log" else values if unit == "gross" else 1 + values
    if (ruin := growth <= 0).any():
        raise CtrsqError(
            f"{quotes.table.name}: with returns={unit}, {asset} loses 100% or more on "
            f"{show_date(ruin.idxmax())}. Is returns=percent meant?"
        )
    if (growth - 1).abs().median() > 0.25:
        warn(f"With returns={unit}, {asset} typically moves over 25% a period. Check that option.")
    if unit == "percent" and values.count() > 20 and values.min() < 0 and values.std() < 5e-4:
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
    if periods == 252:
        return index[0] - pd.offsets.BDay()
    if 12 % periods:
        return index[0] - (index[1:] - index[:-1]).median()
    earlier = index[0] - pd.DateOffset(months=12 // periods)
    return earlier + pd.offsets.MonthEnd(0) if index.is_month_end.all() else earlier


def positive_prices(quotes: Quotes, asset: str) -> pd.Series:
    """Exports write 0 for a missing price, which must not become a return of -100%."""
    values = quotes.values
    if (values < 0).any():
        day = (values < 0).idxmax()
        raise CtrsqError(
            f"{quotes.table.name}: {asset} has the negative price {values[day]} on "
            f"{show_date(day)}. If these are returns: {remedy('returns', 'percent', 'fraction')}"
        )
    if (values == 0).any():
        warn(f"{asset} has a price of 0, read as missing, on {_some(values.index[values == 0])}.")
    return values.mask(values == 0)


def refuse_unknown_fields(prices: pd.DataFrame, name: str) -> None:
    """One asset's open, high, low and close, under unknown labels, pass for four assets."""
    first = prices.iloc[:, :6].dropna()
    for start in range(first.shape[1] - 3 if len(first) >= 10 else 0):
        four = first.iloc[:, start : start + 4]
        high, low = four.max(axis=1), four.min(axis=1)
        bounded = four.eq(high, axis=0).all().any() and four.eq(low, axis=0).all().any()
        if bounded and 1 < (high / low).median() < 1.1:
            raise CtrsqError(
                f"{name}: {', '.join(four.columns)} look like the open, high, low and close of "
                f"one asset. {remedy('column', 'NAME')} If they are assets, list them in assets."
            )


def report_gaps(prices: pd.DataFrame, blank_days: pd.Index) -> None:
    """Warn of missing prices. `blank_days` are dates of the files that have no price at all."""
    known = prices.notna()
    inside = known.cummax() & known[::-1].cummax()[::-1]
    gaps = [
        f"{asset} on {_some(prices.index[missing])}"
        for asset, missing in (inside & ~known).items()
        if missing.any()
    ]
    blank_days = blank_days[(blank_days > prices.index[0]) & (blank_days < prices.index[-1])]
    if len(blank_days):
        every = prices.columns[0] if prices.shape[1] == 1 else "every asset"
        gaps.append(f"{every} on {_some(blank_days)} (left out)")
    if gaps:
        warn(f"Prices are missing, and no gap was filled: {_listed(gaps)}.")
    partial = [
        f"{asset} from {show_date(present.idxmax())} to {show_date(present[::-1].idxmax())}"
        for asset, present in inside.items()
        if not present.all()
    ]
    if partial:
        warn(f"Some assets cover only part of the period: {_listed(partial)}.")
    if not known.all(axis=1).any():
        warn("There is no date on which every asset has a price.")
    steps = pd.Series(prices.index[1:] - prices.index[:-1], prices.index[:-1])
    if (holes := steps > max(pd.Timedelta(days=12), 2.5 * steps.median())).any():
        warn(f"The dates skip up to {steps.max().days} days, after {_some(steps.index[holes])}.")


def report_jumps(prices: pd.DataFrame) -> None:
    """A change of unit or an unadjusted split looks like a huge return."""
    jumps = []
    for asset, column in prices.items():
        moves = np.log(column.dropna()).diff().dropna()
        large = moves[moves.abs() > np.log(JUMP)]
        if len(large):
            named = [f"{show_date(day)} (×{np.exp(move):.3g})" for day, move in large.items()]
            jumps.append(f"{asset} on {_listed(named, ', ')}")
    if jumps:
        warn(
            f"Prices jump, as they do at a change of unit or an unadjusted split: {_listed(jumps)}."
        )


def _some(days: pd.Index) -> str:
    return _listed([show_date(day) for day in days[:6]], ", ", len(days))


def _listed(items: list[str], separator: str = "; ", total: int | None = None) -> str:
    more = (total or len(items)) - 6
    return separator.join(items[:6]) + (f" and {more} more" if more > 0 else "")
