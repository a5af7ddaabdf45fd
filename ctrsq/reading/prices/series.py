"""Turn one table into a dated series of numbers for each of its assets."""

import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.header import Column
from ctrsq.reading.prices.layout import find_layout
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.rows import labels_of, read_dates
from ctrsq.reading.prices.times import Period, show_date, time_stamps
from ctrsq.reading.prices.words import Field, field_of
from ctrsq.reading.tables import NumberColumn, Table
from ctrsq.reading.tables.words import fold


@dataclass(frozen=True)
class Listing:
    """Where a table has one asset. No number is read yet, so an unused one refuses nothing."""

    asset: str | None  # None if the table does not name it
    field: str | None
    times: pd.DataFrame  # indexed by the positions of the asset's rows in the table
    numbers: NumberColumn
    returns: NumberColumn | None  # beside an unadjusted price

    @property
    def table(self) -> Table:
        return self.numbers.table


@dataclass(frozen=True)
class Quotes:
    """One asset's numbers, by ascending time and NaN where the cell is blank."""

    asset: str
    listing: Listing
    values: pd.Series
    returns: pd.Series | None


def find_listings(table: Table, options: Options) -> list[Listing]:
    table = _only_price_rows(table, options)
    layout = find_layout(table, options)
    listings = []
    for dates in dict.fromkeys(layout.prices.values()):
        columns = [column for column, its_dates in layout.prices.items() if its_dates == dates]
        times = read_dates(table, dates, [c.position for c in columns], options.date_order)
        body = table.keep(np.isin(np.arange(len(table)), times.index))
        times = times.reset_index(drop=True)
        for column in columns:
            numbers = options.numbers(body, column.position, column.label)
            beside = layout.returns.get(column)
            returns = options.numbers(body, beside.position, beside.label) if beside else None
            for asset, own in _by_asset(times, numbers, column, layout.tickers):
                listings.append(Listing(asset, column.field, own, numbers, returns))
    return listings


def read_quotes(asset: str, listing: Listing, options: Options, period: Period) -> Quotes:
    table, numbers = listing.table, listing.numbers
    stamps = time_stamps(listing.times, _filled(numbers, listing.times.index), table.name)
    records = pd.DataFrame({"position": stamps.index}, pd.DatetimeIndex(stamps, name="stamp"))
    records = period.of(records.sort_index(kind="stable"))
    positions = records["position"].to_numpy()
    values = numbers.read(positions)
    if np.isinf(values).any():
        where = table.where(positions[np.isinf(values).argmax()])
        raise CtrsqError(f"{where}: the number in column {numbers.label!r} is infinite.")
    records = records.assign(row=table.rows[positions], value=values)
    if listing.returns:
        records["return"] = listing.returns.converted[0][positions]
    records = _one_row_a_time(records, table.name, asset, options)
    return Quotes(asset, listing, records["value"], records.get("return"))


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


def _filled(numbers: NumberColumn, positions: pd.Index) -> np.ndarray:
    values, unreadable = numbers.converted
    return ~np.isnan(values[positions]) | unreadable[positions]


def _by_asset(
    times: pd.DataFrame, numbers: NumberColumn, column: Column, tickers: int | None
) -> list[tuple[str | None, pd.DataFrame]]:
    if tickers is None:
        return [(column.asset, times)]
    table = numbers.table
    names = table.text(tickers).to_pandas()
    names = names.map({name: unicodedata.normalize("NFC", name) for name in names.unique()})
    if (unnamed := (names == "") & _filled(numbers, times.index)).any():
        raise CtrsqError(f"{table.where(int(unnamed.argmax()))}: the asset's name is missing.")
    spellings: dict[str, str] = {}
    for name in names.unique():
        if fold(name) and (other := spellings.setdefault(fold(name), name)) != name:
            warn(f"{table.name}: {other!r} and {name!r} were read as two assets. Are they one?")
    return [(str(name), own) for name, own in times.groupby(names, sort=False) if name]


def _one_row_a_time(records: pd.DataFrame, name: str, asset: str, options: Options) -> pd.DataFrame:
    if records.index.is_unique:
        return records
    records = records.reset_index()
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
    return records.groupby("stamp").agg(options.duplicates or "first")
