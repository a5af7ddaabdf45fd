"""An interest rate by date, from a column beside the prices or from a file of its own."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ctrsq import checks
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.reading.prices.files import LIMITS, find_assets
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.rows import find_body, labels_of
from ctrsq.reading.prices.series import Listing, read_quotes
from ctrsq.reading.prices.times import Period, show_date
from ctrsq.reading.tables import read_tables

UNITS = {"percent": 100.0, "fraction": 1.0}
LEAST_RATE, MOST_RATE = -0.09, 1.0  # a year


def is_series(cash_rate: Any) -> bool:
    return isinstance(cash_rate, str | os.PathLike | Mapping | pd.Series | pd.DataFrame)


def column_name(cash_rate: Any) -> str | None:
    """Text that names no file is the label of a column beside the prices."""
    named = isinstance(cash_rate, str) and not Path(cash_rate).expanduser().is_file()
    return cash_rate if named else None


def read_rates(cash_rate: Any, unit: str | None, prices: Any, options: Options) -> pd.Series:
    """Fractions a year, by ascending date. The series has the name of its column."""
    if unit is not None:
        checks.choice("cash_unit", unit, UNITS)
    options = replace(options, column=None, assets=None, returns=None)
    if (column := column_name(cash_rate)) is not None:
        try:
            name, listing = _find(prices, options, column)
        except CtrsqError as error:
            raise CtrsqError(
                f"cash_rate is {column!r}, which is not a number, a file or a column of the "
                f"prices. {error}"
            ) from error
    else:
        name, listing = _find_alone(
            cash_rate, Options(date_order=options.date_order, decimal=options.decimal)
        )
    rates = read_quotes(name, listing, options, Period()).values.dropna().rename(name)
    if rates.empty:
        raise CtrsqError(f"{listing.table.name} has no rates in {name!r}.")
    if not any("%" in cell for cell in listing.table.sample(listing.numbers.column)):
        if unit is None:
            raise CtrsqError(
                f"The cash rate {name!r} runs from {rates.min():g} to {rates.max():g}, which may "
                f"be percentages or fractions a year. {remedy('cash_unit', *UNITS)}"
            )
        rates /= UNITS[unit]
    if (absurd := ~rates.between(LEAST_RATE, MOST_RATE)).any():
        day = absurd.idxmax()
        raise CtrsqError(
            f"The cash rate {name!r} is {rates[day]:.0%} a year on {show_date(day)}. It must hold "
            "rates in the unit that cash_unit gives, and no prices or codes for missing values."
        )
    return rates


def _find(source: Any, options: Options, label: str) -> tuple[str, Listing]:
    """A label may pass for an asset, as TBILL does, or for a field of one, as Yield does."""
    with warnings.catch_warnings(action="ignore", category=CtrsqWarning):  # about the prices
        try:
            return label, find_assets(source, replace(options, assets=[label]))[label]
        except CtrsqError as error:
            try:
                return label, next(
                    iter(find_assets(source, replace(options, column=label)).values())
                )
            except CtrsqError:
                raise error from None


def _find_alone(source: Any, options: Options) -> tuple[str, Listing]:
    if isinstance(source, Mapping):
        if len(source) != 1:
            raise CtrsqError(f"cash_rate maps one column to its file, unlike {source}.")
        ((label, file),) = source.items()
        return _find(file, options, str(label))
    if isinstance(source, pd.Series):
        return _find(source.to_frame("cash"), options, "cash")
    if not isinstance(source, pd.DataFrame):
        body = find_body(read_tables(Path(source).expanduser(), LIMITS)[0])
        if body is not None and len(labels := labels_of(body)) == 2 and labels[1]:
            return _find(source, options, labels[1])
    found = find_assets(source, options)
    if len(found) > 1:
        raise CtrsqError(
            f"The cash rate's table has the columns {', '.join(found)[:200]}. Choose one, as in "
            f"cash_rate={{{next(iter(found))}:FILE}}."
        )
    return next(iter(found.items()))
