"""The real returns of every twelve months in a price file."""

from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.files import find_assets
from ctrsq.reading.prices.frequency import YEAR
from ctrsq.reading.prices.options import Options
from ctrsq.reading.prices.rates import column_name
from ctrsq.reading.prices.read import read_period
from ctrsq.reading.prices.series import read_quotes
from ctrsq.reading.prices.times import Period, show_date

FEWEST_YEARS = 4
NEAR = pd.Timedelta(days=5)  # within which a date counts as a year after another
INDEX_AGE = pd.Timedelta(days=100)  # after which a price index is no longer known, at the least
WILDEST_INFLATION = 0.5  # in a year, up or down in the logarithm
LOWEST_INDEX = 50.0  # a series that stays below this and often falls holds rates


class YearlyReturns(NamedTuple):
    assets: list[str]
    growth: list[list[float]]  # real gross returns [years, assets]; the years overlap
    source: str  # the period, and how inflation was taken out


def read_record(
    prices: Any, inflation: Any, start: Any, end: Any, own_means: bool, **reading: Any
) -> YearlyReturns:
    """`inflation` is None, a rate a year, or a price index: a column, a file or a Series."""
    options, column = Options(**reading), column_name(inflation)
    table = read_period(prices, options, Period(start, end), column)
    common = table.dropna()
    if len(common) < len(table):
        lacking = ", ".join(table.columns[table.isna().any()])
        warn(
            f"{len(table) - len(common):,} dates are left out, as they lack a price for {lacking}."
        )
    if inflation is None or isinstance(inflation, Real):
        real, how = common, _constant_inflation(inflation)
    else:
        index = _price_index(prices, inflation, options)
        real, how = common.div(_known(index, common.index), axis=0), f"deflated by {index.name}"
    growth = _yearly(real)
    years = (common.index[-1] - common.index[0]) / YEAR
    error = (growth.std(0) / np.sqrt(years)).max()
    if not own_means:
        warn(
            f"Past means are the weak point: {years:.3g} years of prices leave them a standard "
            f"error of up to {error:.1%} a year, and the plan takes them for the truth. Give your "
            "own with env.mu."
        )
    growth /= 1 + (inflation if isinstance(inflation, Real) else 0)
    period = f"{show_date(common.index[0])} to {show_date(common.index[-1])}"
    return YearlyReturns(list(map(str, common.columns)), growth.tolist(), f"{period}, {how}")


def _constant_inflation(rate: Any) -> str:
    if rate is None:
        warn(
            "The prices are taken as real, which flatters the plan if they are not. Set "
            "env.inflation to a rate, to a column or a file with a price index, or to 0."
        )
    return f"less inflation of {rate:.2%} a year" if rate else "with no allowance for inflation"


def _yearly(prices: pd.DataFrame) -> np.ndarray:
    """The growth from each date to the one a year later, where there is one."""
    dates = prices.index
    later = dates.get_indexer(dates + pd.DateOffset(years=1), "nearest", tolerance=NEAR)
    first = np.flatnonzero(later >= 0)
    if len(first) < FEWEST_YEARS or dates[-1] - dates[0] < FEWEST_YEARS * YEAR - NEAR:
        span = f", from {show_date(dates[0])} to {show_date(dates[-1])}" if len(dates) else ""
        raise CtrsqError(
            f"prices has {len(first):,} whole years to resample{span}, and at least "
            f"{FEWEST_YEARS} that do not overlap are needed. Give a longer history."
        )
    values = np.ascontiguousarray(prices)
    return values[later[first]] / values[first]


def _price_index(prices: Any, inflation: Any, options: Options) -> pd.Series:
    if (column := column_name(inflation)) is not None:
        source, options = prices, replace(options, assets=[column], column=None)
    else:
        source = inflation.to_frame() if isinstance(inflation, pd.Series) else inflation
        options = Options(date_order=options.date_order, decimal=options.decimal)
    try:
        found = find_assets(source, options)
        quotes = [read_quotes(name, own, options, Period()) for name, own in found.items()]
        if len(found) > 1:
            raise CtrsqError(f"It has several columns: {', '.join(found)}.")
        if not _are_rates(quotes[0].values.dropna()):
            options = replace(options, returns=False)
        elif not options.returns:  # beside returns, they are those of each period
            raise CtrsqError(
                f"{quotes[0].asset} looks like rates, as it is small and does not keep rising. "
                "Give the index's level, or the mean rate as one number, such as 0.025."
            )
        return (
            read_period(source, replace(options, assets=list(found)), Period()).iloc[:, 0].dropna()
        )
    except CtrsqError as error:
        raise CtrsqError(
            f"inflation must be a rate, or a column or a file with a price index. {error}"
        ) from error


def _are_rates(values: pd.Series) -> bool:
    yearly = values.groupby(values.index.year).last()
    return values.median() < LOWEST_INDEX and (yearly.diff()[1:] <= 0).mean() > 0.15


def _known(index: pd.Series, dates: pd.Index) -> np.ndarray:
    """The index on each date, or its latest value before."""
    age = max(INDEX_AGE, 1.5 * index.index.to_series().diff().median())
    known = index.reindex(dates, method="ffill", tolerance=age)
    if known.isna().any():
        raise CtrsqError(
            f"inflation runs from {show_date(index.index[0])} to {show_date(index.index[-1])}, "
            f"and is not known on {known.isna().sum():,} of the prices' dates. Give a longer "
            "series, or leave those dates out with env.start or env.end."
        )
    rises = np.log(_yearly(known.to_frame()))
    if np.abs(rises).max() > WILDEST_INFLATION:
        raise CtrsqError(
            f"inflation moves by more than half in a year, so {index.name} looks like a rate. "
            "Give the level of a price index, or one number."
        )
    low = index.max() < LOWEST_INDEX and not (index == 1).any()  # as rates that only rose are
    if low or not 0.005 < rises.mean() < 0.15:
        warn(
            f"{index.name} was read as inflation of {np.expm1(rises.mean()):.1%} a year. If that "
            "is wrong, give the level of a price index, or one rate as a number."
        )
    return known.to_numpy()
