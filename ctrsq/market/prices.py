"""Read price files, as people have them, into one table."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.market import price_checks
from ctrsq.market.frequency import periods_per_year
from ctrsq.market.price_options import Options, remedy
from ctrsq.market.price_rows import find_body
from ctrsq.market.price_series import Quotes, read_quotes
from ctrsq.market.price_words import DATE_WORDS, Field, field_of, fold
from ctrsq.tables import CODE_PAGES, Limits, Table, read_tables

__all__ = ["periods_per_year", "read_prices"]

File = str | os.PathLike[str]
LIMITS = Limits(megabytes=500, rows=10_000_000, cells=100_000_000)
SUFFIXES = r"(?i)(?:\.(?:csv|tsv|txt|xlsx|xlsm|xls|parquet|pq|gz|zip))+$"
EXPORT_WORDS = (
    r"(?i)^Download Data - (?:\w+_)?|^Datos históricos (?:del? )?|[ -]+(?:Stock Price History"
    r"|Historical Data|Historische Daten|Données Historiques|Dados Históricos|Dati Storici)$"
)
FOREIGN_DATE_WORDS = {word for word in DATE_WORDS if not word.isascii()}
logger = logging.getLogger("ctrsq")


def read_prices(
    source: File | Sequence[File] | Mapping[str, File],
    *,
    column: str | None = None,
    assets: str | Sequence[str] | None = None,
    returns: str | bool | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    duplicates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Prices by ascending date, one column an asset, NaN where a price is missing.

    `source` is a CSV, Excel or Parquet file, a folder or a list of them, or a mapping from asset
    names to files. `attrs["columns"]` of the result tells which column each asset came from.
    The options settle what a file leaves open, and an error names the one that is needed.

    Args:
        column: the field to take, instead of the adjusted close or else the close.
        assets: the assets to keep, in this order, as a list or separated by commas.
        returns: "percent", "fraction", "log" or "gross" if the numbers are returns, which are
            then compounded from 100. False if they are prices, whatever they look like.
        date_order: "dmy", "mdy" or "ymd".
        decimal: "point" or "comma".
        duplicates: "first" or "last", the row that counts where a date has different prices.
        sheet: the sheet of a workbook.
        encoding: the encoding of a text file, such as "cp1250".
    """
    options = Options(
        None if column is None else str(column),
        _asset_list(assets),
        returns,
        date_order,
        decimal,
        duplicates,
        None if sheet is None else str(sheet),
        encoding,
    )
    quotes = _select(_read_files(source, options), options.assets)
    series = {asset: _values(own, asset, options) for asset, own in quotes.items()}
    every_day = pd.concat(series, axis=1, sort=True).dropna(axis=1, how="all")
    if empty := [asset for asset in series if asset not in every_day]:
        warn(f"Left out, as they have no prices: {', '.join(empty)}.")
    if every_day.empty:
        raise CtrsqError("The files have dates but no prices.")
    if returns:
        every_day = price_checks.compound(every_day)
    prices = every_day.dropna(how="all")
    _check(prices, every_day.index.difference(prices.index), quotes, options)
    prices.index = pd.DatetimeIndex(prices.index, freq=None, name="Date").as_unit("us")
    prices.attrs["columns"] = {asset: quotes[asset].column.label for asset in prices}
    return prices


def _asset_list(assets: str | Sequence[str] | None) -> list[str] | None:
    if assets is None:
        return None
    names = assets.split(",") if isinstance(assets, str) else assets
    return [str(name).strip() for name in names]


def _list_files(
    source: File | Sequence[File] | Mapping[str, File],
) -> list[tuple[str | None, Path]]:
    """Each file, with the name that the user gave its asset."""
    if isinstance(source, Mapping):
        return [(str(name), _path(file)) for name, file in source.items()]
    files: list[tuple[str | None, Path]] = []
    for path in map(
        _path, source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
    ):
        if not path.is_dir():
            files.append((None, path))
            continue
        inside = [p for p in sorted(path.iterdir()) if re.search(SUFFIXES, p.name) and p.is_file()]
        inside = [p for p in inside if not p.name.startswith((".", "~$", "README"))]
        if not inside:
            raise CtrsqError(f"The folder {path} has no CSV, Excel or Parquet file.")
        files += [(None, p) for p in inside]
    return files


def _path(file: object) -> Path:
    if not isinstance(file, str | os.PathLike) or file == "":
        raise CtrsqError(
            f"Prices are read from a path, not from {type(file).__name__} {file!r:.40}."
        )
    return Path(file).expanduser()


def _read_files(
    source: File | Sequence[File] | Mapping[str, File], options: Options
) -> dict[str, Quotes]:
    found: dict[str, Quotes] = {}
    for given_name, path in _list_files(source):
        named = _read_file(path, options)
        if given_name is not None:
            chosen = named if len(named) == 1 else [pair for pair in named if pair[0] == given_name]
            if not chosen:
                raise CtrsqError(f"{path} holds {len(named)} assets, and none is {given_name!r}.")
            named = [(given_name, chosen[0][1])]
        _report_columns(path, named)
        for asset, quotes in named:
            if asset in found:
                raise CtrsqError(
                    f"{found[asset].table.name} and {quotes.table.name} both hold {asset!r}. "
                    "Give a mapping from asset names to files, or set sheet for a workbook."
                )
            found[asset] = quotes
    if not found:
        raise CtrsqError("No price file was given.")
    return found


def _read_file(path: Path, options: Options) -> list[tuple[str, Quotes]]:
    """A workbook with an asset a sheet is read whole, and any other up to its first table."""
    tables = read_tables(path, LIMITS, options.encoding)
    if encoding := _encoding_of_date_label(tables[0]):
        tables = read_tables(path, LIMITS, encoding)
    if options.sheet is not None and tables[0].sheet is not None:
        sheets = ", ".join(repr(table.sheet) for table in tables)
        if not (tables := [table for table in tables if table.sheet == options.sheet]):
            raise CtrsqError(f"{path} has no sheet {options.sheet!r}. It has {sheets}.")
    bodies = [body for body in map(find_body, tables) if body is not None]
    if not bodies:
        start = " / ".join(", ".join(row) for row in [*tables[0].header, *tables[0].cells(0, 2)])
        raise CtrsqError(
            f"{path} has no column of dates with prices beside it. It begins {start[:120]!r}."
        )
    quotes = read_quotes(bodies[0], options)
    if len(bodies) > 1 and len(quotes) == 1:
        quotes += [own for body in bodies[1:] for own in read_quotes(body, options)]
        return [(own.asset or str(own.table.sheet), own) for own in quotes]
    if len(bodies) > 1:
        others = ", ".join(repr(body.sheet) for body in bodies[1:])
        warn(f"Read {bodies[0].name}, and not {others}. {remedy('sheet', 'NAME')}")
    stem = (options.sheet and bodies[0].sheet) or re.sub(SUFFIXES, "", path.name)
    return [(own.asset or re.sub(EXPORT_WORDS, "", stem) or stem, own) for own in quotes]


def _encoding_of_date_label(table: Table) -> str | None:
    """A header is too short for a detector, but only its own code page spells the word Date."""
    if table.guessed_encoding is None:
        return None
    labels = [cell for row in table.cells(0, 10) for cell in row[:3] if not cell.isascii()]
    raw = [label.encode(table.guessed_encoding, "replace") for label in labels]
    for encoding in CODE_PAGES:
        if any(fold(label.decode(encoding, "replace")) in FOREIGN_DATE_WORDS for label in raw):
            return encoding
    return None


def _report_columns(path: Path, named: list[tuple[str, Quotes]]) -> None:
    by_field: dict[str | None, list[str]] = {}
    for asset, quotes in named:
        by_field.setdefault(quotes.column.field, []).append(asset)
    foreign = [own.asset for _, own in named if own.asset and not own.asset.isascii()]
    if foreign and (guess := named[0][1].table.guessed_encoding):
        advice = remedy("encoding", "NAME")
        warn(f"{path} is not Unicode. Read as {guess}, it names {foreign[0]!r}. {advice}")
    for field, names in by_field.items():
        taken = f"the column {field!r}" if field else "one column each"
        listed = ", ".join(names) if len(names) <= 10 else f"{len(names)} assets"
        logger.info("%s: took %s for %s.", path, taken, listed)


def _select(quotes: dict[str, Quotes], assets: list[str] | None) -> dict[str, Quotes]:
    if assets is None:
        return quotes
    if not assets or (unknown := [asset for asset in assets if asset not in quotes]):
        problem = f"names {', '.join(unknown)}, which the files lack" if assets else "is empty"
        raise CtrsqError(f"The option assets {problem}. Found: {', '.join(quotes)[:300]}.")
    return {asset: quotes[asset] for asset in assets}


def _values(quotes: Quotes, asset: str, options: Options) -> pd.Series:
    """Prices, or growth factors if the file holds returns."""
    if isinstance(options.returns, str):
        return price_checks.growth_factors(quotes, asset, options.returns)
    if options.returns is None:
        price_checks.refuse_returns(quotes, asset)
    return price_checks.positive_prices(quotes, asset)


def _check(
    prices: pd.DataFrame, blank_days: pd.Index, quotes: dict[str, Quotes], options: Options
) -> None:
    fields = {asset: quotes[asset].column.field for asset in prices}
    if not options.returns and options.assets is None and not any(fields.values()):
        price_checks.refuse_unknown_fields(prices, quotes[prices.columns[0]].table.name)
    kinds = {asset: field_of(field) for asset, field in fields.items() if field}
    raw = [asset for asset, kind in kinds.items() if kind is not Field.ADJUSTED]
    if 0 < len(raw) < len(kinds):
        warn(f"Only some assets have adjusted closes. These may lack dividends: {', '.join(raw)}.")
    price_checks.report_gaps(prices, blank_days)
    price_checks.report_jumps(prices)
