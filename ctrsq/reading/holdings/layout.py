"""Find the table of holdings in a file: its sheet, its header, its rows and its column of names."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.holdings.names import Names
from ctrsq.reading.holdings.words import CODES
from ctrsq.reading.tables import SizeLimits, Table, is_missing, is_number, read_tables
from ctrsq.reading.tables.table import columns_from_rows

LIMITS = SizeLimits(megabytes=20, rows=20_000, cells=1_000_000)


def find_table(path: Path, known: Names) -> tuple[Table, int]:
    """A row for each holding, lot or total, and the position of the column of names."""
    sheets = [_upright(table, known) for table in read_tables(path, LIMITS)]
    sheet = max(sheets, key=lambda each: len(_name_column(each, known)[0]))
    parts = [(part, *_name_column(part, known)) for part in _parts(sheet, known)]
    if not (parts := [part for part in parts if part[1]]):
        raise CtrsqError(f"{sheet.name} names none of the holdings {', '.join(known.names)}.")
    table, _, name_at = min(parts, key=lambda part: part[1] == {known.cash})
    for other, names, _ in parts:
        if other is not table:
            listed = ", ".join(sorted(names))
            warn(f"{other.where(0)} begins another table, with {listed}. It was left out.")
    table = _below_header(table, known, name_at)
    cells = table.text(name_at).to_pylist()
    named = np.array([bool(known.find(cell) or re.fullmatch(CODES, cell)) for cell in cells])
    return table.keep(named | _numeric(table)), name_at  # not footers or repeated headers


def _numeric(table: Table) -> np.ndarray:
    rows = zip(table.has_number(), table.cells(0, len(table)), strict=True)
    return np.array([plain or any(map(is_number, row)) for plain, row in rows], dtype=bool)


def _name_column(table: Table, known: Names) -> tuple[set[str], int]:
    """The most holdings that one column names, and that column."""
    found = [known.among(table.text(i).to_pylist()) for i in range(len(table.columns))]
    most = max(found, key=len)
    return most, found.index(most)


def _parts(table: Table, known: Names) -> list[Table]:
    """A new table begins at a new row of labels, below numbers."""
    rows, numeric = table.cells(0, len(table)), _numeric(table)
    starts, seen, above = [0], set(), list[str]()
    for i, row in enumerate(rows):
        if numeric[i]:
            above = row
            continue
        labels = [not is_missing(cell) for cell in row]
        covers = any(label and is_number(cell) for label, cell in zip(labels, above, strict=False))
        named = known.among(row) - {known.cash}
        if covers and sum(labels) > 1 and tuple(row) not in seen and not named:
            starts, above = [*starts, i], []
        seen.add(tuple(row))
    places = np.arange(len(table))
    return [table.keep((places >= a) & (places < b)) for a, b in pairwise([*starts, len(table)])]


def _upright(table: Table, known: Names) -> Table:
    """A table with a holding a column is turned, so that it has a holding a row."""
    rows = [*table.header, *table.cells(0, len(table))]
    across = [len(known.among(row)) for row in rows]
    if max(across) <= max(1, len(_name_column(table, known)[0])):
        return table
    start = across.index(max(across))
    if len(rows) != start + 2:
        raise CtrsqError(f"{table.name} has the holdings in a row, so it needs one row below that.")
    pairs = [
        pair
        for pair in zip(*rows[start:], strict=True)
        if known.find(pair[0]) or is_number(pair[1])
    ]
    number = np.full(len(pairs), table.rows[-1])
    return replace(
        table, columns=columns_from_rows(table.name, pairs, LIMITS), rows=number, header=()
    )


def _below_header(table: Table, known: Names, name_at: int) -> Table:
    """The header is the fullest row without a number above the first holding, if there is one."""
    if table.header:
        return table
    first = next(i for i, cell in enumerate(table.text(name_at).to_pylist()) if known.find(cell))
    above = zip(table.cells(0, first), _numeric(table), strict=False)
    widths = [0 if numeric else sum(map(bool, row)) for row, numeric in above]
    if not any(widths):
        return table
    table = table.below(len(widths) - widths[::-1].index(max(widths)))
    table.refuse_overflow(unlabelled=range(len(table.columns)) if max(widths) == 1 else ())
    return table
