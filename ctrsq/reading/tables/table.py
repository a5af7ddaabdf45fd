"""A rectangle of cells that remembers the file and the row each came from."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ctrsq.errors import CtrsqError

PADDING = " \t\r\n\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a\0"
FULL_WIDTH_NUMBER = "^[ -@！-＠eE−￥円元年月日]*[０-９][ -@！-＠eE−￥円元年月日]*$"
MAX_COLUMNS = 20_000


@dataclass(frozen=True)
class SizeLimits:
    """How large a file may be, unpacked, before it is refused."""

    megabytes: int
    rows: int
    cells: int

    def check_bytes(self, name: str, size: int) -> None:
        if size > self.megabytes * 10**6:
            raise CtrsqError(f"{name} is larger than the limit of {self.megabytes:,} MB.")

    def check_shape(self, name: str, rows: int, columns: int) -> None:
        sizes = [(rows, self.rows, "rows"), (columns, MAX_COLUMNS, "columns")]
        for size, limit, unit in [*sizes, (rows * columns, self.cells, "cells")]:
            if size > limit:
                raise CtrsqError(f"{name} is larger than the limit of {limit:,} {unit}.")


@dataclass(frozen=True)
class Table:
    """Arrow columns: trimmed text, or the types that a Parquet file or a DataFrame gave them."""

    name: str  # what messages call it
    columns: list[pa.ChunkedArray]
    rows: np.ndarray  # the number of each row in its file, from 1
    header: Sequence[list[str]] = ()  # the rows above the data, titles included
    separator: str | None = None
    sheet: str | None = None
    guessed_encoding: str | None = None
    in_memory: bool = False  # a DataFrame, whose labels its owner chose

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, position: int) -> str:
        return f"{self.name}, row {self.rows[position]}"

    def text(self, column: int) -> pa.ChunkedArray:
        return as_text(self.columns[column])

    def sample(self, column: int, size: int = 50) -> list[str]:
        """The first cells of a column that are not empty."""
        cells = self.columns[column].drop_null()
        if cells.type == pa.string():
            cells = cells.filter(pc.not_equal(cells, ""))
        return [cell for cell in as_text(cells[:size]).to_pylist() if cell]

    def cells(self, start: int, stop: int) -> list[list[str]]:
        columns = [as_text(column[start:stop]).to_pylist() for column in self.columns]
        return [list(row) for row in zip(*columns, strict=True)]

    def has_number(self) -> np.ndarray:
        """For each row, whether some cell is typed as a number or spelled much like one."""
        found = np.zeros(len(self), dtype=bool)
        for column in self.columns:
            if column.type != pa.string():
                found |= mask_of(column.is_valid())
            elif not found.all():
                found |= mask_of(pc.match_substring_regex(column, r"^\PL*\d(?:[eE].?\d+)?\PL*$"))
        return found

    def refuse_overflow(self, unlabelled: Sequence[int] = ()) -> None:
        """Cells to the right of the header mean that a row has slipped out of its columns."""
        width = max(i + 1 for row in self.header for i, label in enumerate(row) if label)
        for column in sorted(set(range(width, len(self.columns))) - set(unlabelled)):
            filled = mask_of(pc.match_substring_regex(self.text(column), r"^\PL*\d"))
            if filled.any():
                raise CtrsqError(
                    f"{self.where(int(filled.argmax()))} has more cells than the header. "
                    "A number that contains the separator must be in quotes."
                )

    def below(self, count: int) -> "Table":
        """The table with its first `count` rows moved into the header."""
        columns = [column[count:] for column in self.columns]
        header = [*self.header, *self.cells(0, count)]
        return replace(self, columns=columns, rows=self.rows[count:], header=header)

    def keep(self, wanted: np.ndarray) -> "Table":
        """The rows where the mask is true."""
        if wanted.all():
            return self
        mask = pa.array(wanted)
        return replace(self, columns=[c.filter(mask) for c in self.columns], rows=self.rows[wanted])


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):  # lists, structs, raw bytes
        text = pa.chunked_array([[str(cell) for cell in column.to_pylist()]], pa.string())
    return text.fill_null("") if text.null_count else text


def tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text without its padding, with ordinary spaces, and with numbers in ordinary digits."""
    cells = pc.utf8_trim(cells, PADDING)
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    cells = pc.replace_substring_regex(cells, "[\xa0\u2009\u202f]", " ")
    wide = pc.match_substring_regex(cells, FULL_WIDTH_NUMBER)
    return pc.if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells)


def mask_of(flags: Any) -> np.ndarray:
    return np.array(flags.to_numpy(zero_copy_only=False), dtype=bool)


def columns_from_rows(
    name: str, rows: Iterable[Sequence[str]], limits: SizeLimits
) -> list[pa.ChunkedArray]:
    """Rows of any lengths, padded into columns a batch at a time."""
    batches: list[list[pa.Array]] = []
    remaining, count, width = iter(rows), 0, 1
    while batch := [row or [""] for row in islice(remaining, 2000)]:
        count, width = count + len(batch), max(width, *map(len, batch))
        limits.check_shape(name, count, width)
        batches.append([pa.array(c, pa.string()) for c in zip_longest(*batch, fillvalue="")])
    return [
        pa.chunked_array([b[i] if i < len(b) else pa.repeat("", len(b[0])) for b in batches])
        for i in range(width if batches else 0)
    ]


def table_from_text(name: str, columns: list[pa.ChunkedArray], **origin: Any) -> Table:
    """Trim the cells, in place to spare memory, and drop blank rows."""
    filled = np.zeros(len(columns[0]) if columns else 0, dtype=bool)
    for i in range(len(columns)):
        columns[i] = tidy(columns[i])
        filled |= mask_of(pc.not_equal(columns[i], ""))
    return Table(name, columns, np.arange(1, len(filled) + 1), **origin).keep(filled)
