"""Open a file as what its first bytes say it is, whatever its suffix, within the size limits."""

import gzip
import tempfile
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ctrsq.errors import CtrsqError
from ctrsq.reading.tables.delimited import find_separator, read_delimited, split_lines
from ctrsq.reading.tables.table import (
    PADDING,
    SizeLimits,
    Table,
    as_text,
    columns_from_rows,
    table_from_text,
    tidy,
)
from ctrsq.reading.tables.workbooks import read_workbook

if TYPE_CHECKING:
    import pandas as pd


def read_tables(path: Path, limits: SizeLimits, encoding: str | None = None) -> list[Table]:
    """The tables of a file: one, or one for each sheet of a workbook that is not empty."""
    name = str(path)
    if not path.is_file():
        raise CtrsqError(f"{name} is not a file." if path.exists() else f"{name} does not exist.")
    try:
        tables = _read(path, name, limits, encoding, may_unpack=True)
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, pa.ArrowException) as error:
        raise CtrsqError(f"{name} cannot be read: {error}") from error
    if not any(len(table) for table in tables):
        raise CtrsqError(f"{name} is empty.")
    return [_split_single_column(table, limits) for table in tables if len(table)]


def table_from_frame(frame: "pd.DataFrame", name: str) -> Table:
    """A DataFrame's columns, after its index unless that only counts rows or repeats a column."""
    repeated = frame.columns.nlevels == 1 and set(frame.index.names) <= set(frame.columns)
    if (any(frame.index.names) or frame.index.dtype.kind not in "iu") and not repeated:
        names = [level or "" for level in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    levels = map(frame.columns.get_level_values, range(frame.columns.nlevels))
    header = [[str(label).strip(PADDING) for label in level] for level in levels]
    columns = [_arrow_column(column) for _, column in frame.items()]
    return Table(name, columns, np.arange(1, len(frame) + 1), header)


def _arrow_column(column: "pd.Series") -> pa.ChunkedArray:
    if column.dtype.name.startswith("period"):
        column = column.dt.end_time.dt.normalize()
    try:
        cells = pa.array(column)
    except pa.ArrowException:  # cells of mixed types
        cells = pa.array(column.astype("string"))
    return _plain(cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells]))


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers stay numbers, and everything else becomes text."""
    numeric = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())  # by way of text, it rounds correctly
    return column if numeric else tidy(as_text(column))


def _read(
    path: Path, name: str, limits: SizeLimits, encoding: str | None, may_unpack: bool
) -> list[Table]:
    limits.check_bytes(name, path.stat().st_size)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return [_read_parquet(path, name, limits)]
    if magic == b"\xd0\xcf\x11\xe0":
        return read_workbook(path, name, limits, legacy=True)
    if magic.startswith(b"\x1f\x8b") and may_unpack:
        with gzip.open(path) as packed:
            return _read_packed(packed, name, limits, encoding)
    if magic == b"PK\x03\x04":
        with zipfile.ZipFile(path) as archive:
            limits.check_bytes(name, sum(member.file_size for member in archive.infolist()))
            members = [m for m in archive.namelist() if not m.startswith("__MACOSX")]
            if "[Content_Types].xml" in members:
                return read_workbook(path, name, limits, legacy=False)
            if len(members) != 1 or not may_unpack:
                raise CtrsqError(f"{name} is neither an .xlsx workbook nor a zip of one table.")
            with archive.open(members[0]) as member:
                return _read_packed(member, name, limits, encoding)
    return [read_delimited(path, name, limits, encoding)]


def _read_packed(
    packed: IO[bytes] | gzip.GzipFile, name: str, limits: SizeLimits, encoding: str | None
) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "unpacked"
        with path.open("wb") as file:
            while block := packed.read(1 << 20):
                file.write(block)
                limits.check_bytes(name, file.tell())
        return _read(path, name, limits, encoding, may_unpack=False)


def _read_parquet(path: Path, name: str, limits: SizeLimits) -> Table:
    import pyarrow.parquet

    with path.open("rb") as file:
        parquet = pyarrow.parquet.ParquetFile(file)
        limits.check_shape(name, parquet.metadata.num_rows, parquet.metadata.num_columns)
        cells = parquet.read(use_threads=False)
    if cells.schema.pandas_metadata:  # it knows the index and the levels of the header
        return table_from_frame(cells.to_pandas(), name)
    columns = [_plain(column) for column in cells.columns]
    labels = [label.strip(PADDING) for label in cells.column_names]
    return Table(name, columns, np.arange(1, len(cells) + 1), [labels])


def _split_single_column(table: Table, limits: SizeLimits) -> Table:
    """Undo a spreadsheet that opened a CSV file with the wrong separator: a line a cell."""
    if len(table.columns) > 1 or table.header:
        return table
    lines = table.text(0).to_pylist()
    separator = find_separator(lines[:300], table.name)
    if separator is None:
        return table
    rows = (next(split_lines([line.replace("\n", " ")], separator)) for line in lines)
    split = table_from_text(table.name, columns_from_rows(table.name, rows, limits))
    return replace(
        table, columns=split.columns, rows=table.rows[split.rows - 1], separator=separator
    )
