"""Find the assets in files, folders, workbooks or a DataFrame, and give each its name."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.rows import find_body
from ctrsq.reading.prices.series import Listing, find_listings
from ctrsq.reading.prices.words import DATE_WORDS
from ctrsq.reading.tables import CODE_PAGES, SizeLimits, Table, read_tables, table_from_frame
from ctrsq.reading.tables.words import fold

File = str | os.PathLike[str]
Files = File | Sequence[File] | Mapping[str, File]
LIMITS = SizeLimits(megabytes=500, rows=10_000_000, cells=100_000_000)
SUFFIXES = r"(?i)(?:\.(?:csv|tsv|txt|xlsx|xlsm|xls|parquet|pq|gz|zip))+$"
EXPORT_WORDS = (
    r"(?i)^Download Data - (?:\w+_)?|^Datos históricos (?:del? )?|[ -]+(?:Stock Price History"
    r"|Historical Data|Historische Daten|Données Historiques|Dados Históricos|Dati Storici)$"
)
FOREIGN_DATE_WORDS = {word for word in DATE_WORDS if not word.isascii()}


def find_assets(source: Files | pd.DataFrame, options: Options) -> dict[str, Listing]:
    """The assets that the options select, by name."""
    if isinstance(source, pd.DataFrame):
        found = _read_frame(source, options)
    else:
        found = _read_files(source, options)
    if (assets := options.assets) is None:
        return found
    if not assets or (unknown := [asset for asset in assets if asset not in found]):
        problem = f"names {', '.join(unknown)}, which the prices lack" if assets else "is empty"
        raise CtrsqError(f"The option assets {problem}. Found: {', '.join(found)[:300]}.")
    return {asset: found[asset] for asset in assets}


def _read_frame(frame: pd.DataFrame, options: Options) -> dict[str, Listing]:
    if given := [name for name in ("sheet", "encoding") if getattr(options, name) is not None]:
        raise CtrsqError(f"{' and '.join(given)} can be set for a file, but not for a DataFrame.")
    table = replace(table_from_frame(frame, "the DataFrame"), separator=",", in_memory=True)
    if frame.empty or (body := find_body(table)) is None:
        raise CtrsqError(
            "A DataFrame of prices needs rows, and a DatetimeIndex or a column of dates."
        )
    return {own.asset or own.numbers.label: own for own in find_listings(body, options)}


def _list_files(source: Files) -> list[tuple[str | None, Path]]:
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
        given = f"{type(file).__name__} {str(file)[:40]!r}"
        raise CtrsqError(f"Prices are read from a path or a DataFrame, not from {given}.")
    return Path(file).expanduser()


def _read_files(source: Files, options: Options) -> dict[str, Listing]:
    found: dict[str, Listing] = {}
    files = _list_files(source)
    wanted = [(name, path) for name, path in files if name in (options.assets or ())]
    for given_name, path in wanted or files:
        named = _read_file(path, options)
        if given_name is not None:
            chosen = named if len(named) == 1 else [pair for pair in named if pair[0] == given_name]
            if not chosen:
                raise CtrsqError(f"{path} holds {len(named)} assets, and none is {given_name!r}.")
            named = [(given_name, chosen[0][1])]
        _report_guessed_names(path, named)
        for asset, listing in named:
            if asset in found:
                raise CtrsqError(
                    f"{found[asset].table.name} and {listing.table.name} both hold {asset!r}. "
                    "Give a mapping from asset names to files, or set sheet for a workbook."
                )
            found[asset] = listing
    if not found:
        raise CtrsqError("No price file was given.")
    return found


def _read_file(path: Path, options: Options) -> list[tuple[str, Listing]]:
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
    listings = find_listings(bodies[0], options)
    if len(bodies) > 1 and len(listings) == 1:
        listings += [own for body in bodies[1:] for own in find_listings(body, options)]
        return [(own.asset or str(own.table.sheet), own) for own in listings]
    if len(bodies) > 1:
        others = ", ".join(repr(body.sheet) for body in bodies[1:])
        warn(f"Read {bodies[0].name}, and not {others}. {remedy('sheet', 'NAME')}")
    stem = (options.sheet and bodies[0].sheet) or re.sub(SUFFIXES, "", path.name)
    return [(own.asset or re.sub(EXPORT_WORDS, "", stem) or stem, own) for own in listings]


def _encoding_of_date_label(table: Table) -> str | None:
    """A header is too short for a detector, but only its own code page spells the word Date."""
    if table.guessed_encoding is None or table.guessed_encoding == "utf-8":
        return None
    labels = [cell for row in table.cells(0, 10) for cell in row[:3] if not cell.isascii()]
    raw = [label.encode(table.guessed_encoding, "replace") for label in labels]
    for encoding in CODE_PAGES:
        if any(fold(label.decode(encoding, "replace")) in FOREIGN_DATE_WORDS for label in raw):
            return encoding
    return None


def _report_guessed_names(path: Path, named: list[tuple[str, Listing]]) -> None:
    foreign = [own.asset for _, own in named if own.asset and not own.asset.isascii()]
    if foreign and (guess := named[0][1].table.guessed_encoding):
        advice = remedy("encoding", "NAME")
        warn(f"{path} is not valid Unicode. Read as {guess}, it names {foreign[0]!r}. {advice}")
