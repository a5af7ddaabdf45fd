"""Turn one table into a dated series of numbers for each of its assets."""

import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.price_layout import Column, find_layout
from ctrsq.market.price_options import Options, remedy
from ctrsq.market.price_rows import labels_of, read_dates
from ctrsq.market.price_words import Field, field_of, fold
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
    table = _only_price_rows(table, options)
    layout = find_layout(table, options)
    quotes = []
    for dates in dict.fromkeys(layout.prices.values()):
        columns = [column for column, its_dates in layout.prices.items() if its_dates == dates]
        times = read_dates(table, dates, [c.position for c in columns], options.date_order)
        body = table.keep(np.isin(np.arange(len(table)), times.index))
        times = times.reset_index(drop=True).assign(row=body.rows)
        for column in columns:
            records = times.assign(value=_numbers(body, column, options))
            percent = any("%" in cell for cell in body.sample(column.position))
            for asset, own in _by_asset(body, records, column, layout.tickers):
                values = _one_value_a_time(own, table.name, asset or column.label, options)
                quotes.append(Quotes(asset, values, column, table, percent))
    return quotes


def _only_price_rows(table: Table, options: Options) -> Table:
    """Where a column says which field each row holds, keep the rows of one field."""
    for column, label in enumerate(labels_of(table)):
        if fold(label) not in ("field", "attribute", "variable", "metric", "type"):
            continue
        cells = table.text(column).to_pandas()
        kinds = {cell: kind for cell in cells.unique() if (kind := field_of(cell)) is not None}
        asked = [cell for cell in cells.unique() if cell and cell == options.column]
        best = sorted((c for c in kinds if kinds[c] <= Field.CLOSE), key=kinds.__getitem__)
        if asked or best:
            field = (asked or best)[0]
            labels = [field if fold(old) == "value" else old for old in labels_of(table)]
            return replace(table.keep((cells == field).to_numpy()), header=[labels])
    return table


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
    names = names.map({name: unicodedata.normalize("NFC", name) for name in names.unique()})
    if (unnamed := (names == "") & records["value"].notna()).any():
        raise CtrsqError(f"{table.where(int(unnamed.argmax()))}: the asset's name is missing.")
    spellings: dict[str, str] = {}
    for name in names.unique():
        if fold(name) and (other := spellings.setdefault(fold(name), name)) != name:
            warn(f"{table.name}: {other!r} and {name!r} were read as two assets. Are they one?")
    return [(str(name), own) for name, own in records.groupby(names, sort=False) if name]


def _trading_days(records: pd.DataFrame, name: str) -> pd.Series:
    """The day as written, unless a change of time zone has put midnight on the evening before."""
    clock = records["local"].dt
    days = clock.normalize()
    if records["utc"].isna().any() or not (clock.day_of_week == 6).any():
        return days
    late = clock.hour >= np.where(records["utc"] == records["local"], 11, 18)
    shifted = days + pd.to_timedelta(late.astype(int), unit="D")
    if (shifted.dt.day_of_week >= 5).any() or (clock.minute % 30).any():
        return days
    warn(
        f"{name}: times such as Sunday {records['local'][clock.day_of_week == 6].iloc[0]} were "
        "read as midnight in the exchange's time zone, and so as the next day."
    )
    return shifted


def _one_value_a_time(records: pd.DataFrame, name: str, asset: str, options: Options) -> pd.Series:
    """Index by the day, or by the time if days usually have several."""
    if records["local"].dt.normalize().nunique() < 0.6 * records["local"].nunique():
        stamps = records["utc" if records["utc"].notna().all() else "local"]
    else:
        stamps = _trading_days(records, name)
    if stamps.is_unique:
        return pd.Series(records["value"].to_numpy(), pd.DatetimeIndex(stamps)).sort_index()
    records = records.assign(stamp=stamps)
    known = records.dropna(subset="value")
    different = known.drop_duplicates(["stamp", "value"])
    clashes = different[different.duplicated("stamp", keep=False)]
    if len(clashes) and options.duplicates is None:
        first, second = clashes[clashes["stamp"] == clashes["stamp"].iloc[0]][:2].itertuples()
        raise CtrsqError(
            f"{name}, rows {first.row} and {second.row}: {asset} has the two values {first.value} "
            f"and {second.value} on {show_date(first.stamp)}. Dates with such a clash: "
            f"{clashes['stamp'].nunique()}. {remedy('duplicates', 'first', 'last')}"
        )
    if options.duplicates is None and (copies := known[known.duplicated("stamp")]).size:
        warn(
            f"{name}: {len(copies)} row(s) repeat a date with the same price and were left out, "
            f"the first on {show_date(copies['stamp'].iloc[0])}."
        )
    return records.groupby("stamp")["value"].agg(options.duplicates or "first")


def show_date(stamp: pd.Timestamp) -> str:
    return str(stamp).removesuffix(" 00:00:00")
