"""Turn one table into a dated series of numbers for each of its assets."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.price_layout import Column, find_layout
from ctrsq.market.price_options import Options, remedy
from ctrsq.market.price_rows import read_dates
from ctrsq.tables import Table, read_numbers

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}


@dataclass(frozen=True)
class Quotes:
    """What a file says about one asset."""

    asset: str | None  # None if the table does not name it
    values: pd.Series  # by ascending time, NaN where the cell is blank
    column: Column
    table: Table
    has_percent_signs: bool


def read_quotes(table: Table, options: Options) -> list[Quotes]:
    layout = find_layout(table, options)
    quotes = []
    for dates in dict.fromkeys(layout.prices.values()):
        columns = [column for column, its_dates in layout.prices.items() if its_dates == dates]
        times = read_dates(table, dates, [c.position for c in columns], options.date_order)
        body = table.keep(np.isin(np.arange(len(table)), times.index))
        times = times.reset_index(drop=True).assign(row=body.rows)
        _doubt_time_zone(table, times)
        for column in columns:
            records = times.assign(value=_numbers(body, column, options))
            percent = any("%" in cell for cell in body.sample(column.position))
            for asset, own in _by_asset(body, records, column, layout.tickers):
                values = _one_value_a_time(own, table.name, asset or column.label, options)
                quotes.append(Quotes(asset, values, column, table, percent))
    return quotes


def _numbers(table: Table, column: Column, options: Options) -> np.ndarray:
    values = read_numbers(
        table,
        column.position,
        column.label,
        decimal=DECIMAL_MARKS[options.decimal],
        remedy=remedy("decimal", "point", "comma"),
    )
    if np.isinf(values).any():
        where = table.where(int(np.isinf(values).argmax()))
        raise CtrsqError(f"{where}: the number in column {column.label!r} is infinite.")
    return values


def _by_asset(
    table: Table, records: pd.DataFrame, column: Column, tickers: int | None
) -> list[tuple[str | None, pd.DataFrame]]:
    if tickers is None:
        return [(column.asset, records)]
    names = table.text(tickers).to_pandas()
    if (unnamed := (names == "") & records["value"].notna()).any():
        raise CtrsqError(f"{table.where(int(unnamed.argmax()))}: the asset's name is missing.")
    return [(str(name), own) for name, own in records.groupby(names, sort=False) if name]


def _doubt_time_zone(table: Table, times: pd.DataFrame) -> None:
    """Midnight in Tokyo or Paris, converted to UTC, falls on the day before."""
    local = times["local"].dt
    weekdays = set(local.dayofweek)
    if (times["utc"] == times["local"]).all() and 6 in weekdays and not weekdays & {4, 5}:
        if local.hour.min() >= 11 and len(weekdays) == 5:
            warn(
                f"{table.name}: the dates are in UTC and run from Sunday to Thursday, so they may "
                "be a day early. Save them in the exchange's own time zone."
            )


def _one_value_a_time(records: pd.DataFrame, name: str, asset: str, options: Options) -> pd.Series:
    """Index by the day as written, or by the time if days usually have several."""
    days = records["local"].dt.normalize()
    if days.is_unique:
        return pd.Series(records["value"].to_numpy(), pd.DatetimeIndex(days)).sort_index()
    intraday = days.nunique() < 0.6 * records["local"].nunique()
    stamps = records["utc" if records["utc"].notna().all() else "local"] if intraday else days
    records = records.assign(stamp=stamps)
    known = records.dropna(subset="value")
    different = known.drop_duplicates(["stamp", "value"])
    clashes = different[different.duplicated("stamp", keep=False)]
    if len(clashes) and options.duplicates is None:
        first, second = clashes[clashes["stamp"] == clashes["stamp"].iloc[0]][:2].itertuples()
        raise CtrsqError(
            f"{name}, rows {first.row} and {second.row}: {asset} has the two values {first.value} "
            f"and {second.value} on {show_date(first.stamp)} ({clashes['stamp'].nunique()} repeated "
            f"date(s) disagree). {remedy('duplicates', 'first', 'last')}"
        )
    if options.duplicates is None and (copies := known[known.duplicated("stamp")]).size:
        warn(
            f"{name}: {len(copies)} row(s) repeat a date with the same price and were left out, "
            f"the first on {show_date(copies['stamp'].iloc[0])}."
        )
    return records.groupby("stamp")["value"].agg(options.duplicates or "first")


def show_date(stamp: pd.Timestamp) -> str:
    return str(stamp).removesuffix(" 00:00:00")
