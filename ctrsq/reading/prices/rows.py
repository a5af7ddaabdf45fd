"""Find the dated rows of a price table, between its titles and its footers."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.options import remedy
from ctrsq.reading.prices.words import could_be_ticker, is_date_label, is_known_label
from ctrsq.reading.tables import Table, is_missing, is_number
from ctrsq.reading.tables.dates import resolve, spell
from ctrsq.reading.tables.words import fold

TITLE_ROWS = 100
SPAN = r"\d{4}\D+\d{4}|^\d\d?[ -]?[^\W\d]+\D*$"  # such as 1985-2024 or 10 years, beside an average


def find_body(table: Table) -> Table | None:
    """The table from its first dated row on, or None if it has no such row."""
    table = _upright(table)
    return _dated_part(table) or _below_numbered_dates(table)


def _dated_part(table: Table) -> Table | None:
    if not table.header:
        start = _first_dated_row(table.cells(0, TITLE_ROWS))
        if start is None:
            return None
        table = _label_row_names(table.below(start))
    table = _join_date_parts(table)
    return table if date_columns(table) else None


def _below_numbered_dates(table: Table) -> Table | None:
    """A first column with no label may hold Excel's day numbers, years or Unix times."""
    if not table.header:
        top = [row[0] for row in table.cells(0, TITLE_ROWS)]
        table = table.below(next((i for i, cell in enumerate(top) if spell(cell, True)), 0))
    if not table.header or table.header[-1][0] not in ("", "Unnamed: 0"):
        return None
    cells = table.sample(0)
    days = [day for cell in cells if (own := spell(cell, True)) and (day := own.day("ymd"))]
    if len(days) < max(2, len(cells) - 2) or days not in (sorted(days), sorted(days)[::-1]):
        return None
    warn(f"{table.name}: the first column has no label, and {cells[0]} was read as {days[0]}.")
    return replace(table, header=[*table.header[:-1], ["Date", *table.header[-1][1:]]])


def labels_of(table: Table) -> list[str]:
    """The lowest label above each column, but for a row of units below the header."""
    rows = list(table.header[-3:])
    if len(rows) > 1 and not any(map(is_known_label, rows[-1])):
        above = [label for label in rows[-2] if is_known_label(label)]
        if len(above) > 1 and any(map(is_date_label, above)):
            rows.append(rows[-2])
    return [next((r[i] for r in reversed(rows) if r[i]), "") for i in range(len(table.columns))]


def date_columns(table: Table) -> list[int]:
    """The columns of dates. Plain numbers count under a label such as Date, or as a last resort."""
    found: list[int] = []
    compact: list[int] = []
    for column, label in enumerate(labels_of(table)):
        cells = table.sample(column, 5)
        quoted = found and could_be_ticker(label) and any("." in cell for cell in cells)
        named = is_date_label(label) and not (quoted and label != "DATE")  # DAY and DT are listed
        dates = [cell for cell in cells if spell(cell, numeric=named)]
        if dates and 3 * len(dates) > len(cells):
            (found if named or not is_number(dates[0]) else compact).append(column)
    return found or compact[:1]


def read_dates(table: Table, column: int, prices: list[int], order: str | None) -> pd.DataFrame:
    """The times of the dated rows, indexed by their positions in the table."""
    encoded = table.text(column).combine_chunks().dictionary_encode()
    cells, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    numeric = all(map(is_number, table.sample(column, 1)))
    spellings = [spell(cell, numeric) for cell in cells]
    dated = np.array([spelling is not None for spelling in spellings])[codes]
    positions = np.flatnonzero(dated[: _end_of_table(table, column, prices, dated)])
    used, first, inverse = np.unique(codes[positions], return_index=True, return_inverse=True)
    times = resolve(
        [cells[code] for code in used],
        [spelling for code in used if (spelling := spellings[code])],
        order,
        lambda i: table.where(positions[first[i]]),
        partial(remedy, "date_order"),
    )
    return times.iloc[inverse].set_axis(positions)


def _end_of_table(table: Table, column: int, prices: list[int], dated: np.ndarray) -> int:
    """Where a second table begins, if one does. Prices without a date are an error."""
    last = np.flatnonzero(dated)[-1]
    undated = replace(table, columns=[table.columns[i] for i in [column, *prices]]).keep(~dated)
    header = [table.header[-1][i] for i in prices] if table.header else []
    titled = -2
    for position, (cell, *values) in zip(
        map(int, np.flatnonzero(~dated)), undated.cells(0, len(undated)), strict=True
    ):
        if all(map(is_missing, values)) or (cell.startswith("#") and not is_missing(cell)):
            titled = position if cell else titled
        elif values == header and (titled != position - 1 or position > last):
            continue  # joined files repeat their header
        elif values != header and any(map(is_number, values)):
            next_row = position > last and table.rows[position] == table.rows[position - 1] + 1
            attached = next_row and dated[position - 1] and not re.search(SPAN, cell)
            if position < last or (attached and re.match(r"\d|\w+\.? \d\d?,", cell)):
                problem = f"{cell[:40]!r} is not a date" if cell else "the date is missing"
                raise CtrsqError(f"{table.where(position)}: {problem}.")
            if all(map(is_number, values)):
                warn(f"{table.where(position)} has numbers but no date, and was left out.")
        elif position < last:
            warn(f"{table.where(position)} begins another table. Only the first was read.")
            return position
    return len(table)


def _first_dated_row(rows: list[list[str]]) -> int | None:
    """The start of the first run of dates that has numbers beside it."""
    named: set[int] = set()
    for i, row in enumerate(rows):
        for column, cell in enumerate(row[:30]):
            numeric = column in named
            if not spell(cell, numeric):
                continue
            run = sum(bool(spell(cells[column], numeric)) for cells in rows[i : i + 3])
            others = row[:column] + row[column + 1 :]
            has_numbers = any(map(is_number, others)) and (run > 1 or i == len(rows) - 1)
            following = rows[i + 1] if i + 1 < len(rows) else []
            is_title = not numeric and any(map(is_date_label, following))
            if (has_numbers or (run == 3 and all(map(is_missing, others)))) and not is_title:
                while i and _is_data(rows[i - 1], column, numeric):
                    i -= 1
                return i
        named |= {column for column, cell in enumerate(row) if is_date_label(cell)}
    return None


def _is_data(row: list[str], column: int, numeric: bool) -> bool:
    """Whether a row above the first good one is damaged data, and not a header."""
    if spell(row[column], numeric):
        return True
    decimals = any(re.search(r"\d[.,]\d", cell) and is_number(cell) for cell in row)
    digits = row[column][:4].isdecimal() and any(map(is_number, row))
    return (decimals or digits) and not is_date_label(row[column])


def _upright(table: Table) -> Table:
    """Turn a table that has a date a column and an asset a row."""
    for i, row in enumerate([*table.header, *table.cells(0, 10)]):
        filled = [cell for cell in row[1:] if cell]
        dates = [cell for cell in filled[-10:] if spell(cell) and not is_number(cell)]
        if len(dates) >= 3 and len(dates) == len(filled[-10:]) and not spell(row[0]):
            rows = [*table.header, *table.cells(0, len(table))][i:]
            columns = [pa.chunked_array([cells]) for cells in rows]
            name = f"{table.name} (turned, so that its columns are rows)"
            return replace(
                table, name=name, columns=columns, rows=np.arange(len(row)) + 1, header=()
            )
    return table


def _label_row_names(table: Table) -> Table:
    """R, among others, writes no label above the dates, so the header starts a cell early."""
    if not table.header:
        return table
    *titles, labels = table.header
    first = table.cells(0, 1)[0]
    width = max(i + 1 for i, label in enumerate(labels) if label)
    short = sum(map(bool, first)) == width + 1 == sum(map(bool, labels)) + 1
    if short and spell(first[0]) and not is_date_label(labels[0]) and (width > 1 or not titles):
        return replace(table, header=[*titles, ["", *labels[:-1]]])
    return table


def _join_date_parts(table: Table) -> Table:
    """Make one column of Year, Month and Day, or of Date and Time."""
    position = {fold(label): i for i, label in enumerate(labels_of(table))}
    if not table.header and len(table.columns) > 2 and _holds_clock_times(table, 1):
        position = {"date": 0, "time": 1}
    if {"year", "month"} <= position.keys() and "date" not in position:
        parts = [position[name] for name in ("year", "month", "day") if name in position]
        joined = pc.binary_join_element_wise(*map(table.text, parts), "-")
    elif {"date", "time"} <= position.keys():
        parts = [position["date"], position["time"]]
        clock = pc.replace_substring_regex(
            table.text(parts[1]), r"^(\d\d?)(\d\d)(\d\d)$", r"\1:\2:\3"
        )
        clock = pc.if_else(pc.match_substring_regex(clock, r"^\d\d?:"), clock, "")
        joined = pc.utf8_trim_whitespace(
            pc.binary_join_element_wise(table.text(parts[0]), clock, " ")
        )
    else:
        return table
    columns = list(table.columns)
    for i in parts:  # the others stay as blanks, so that columns keep their numbers
        columns[i] = joined if i == parts[0] else pa.chunked_array([pa.repeat("", len(table))])
    header = [["" if i in parts[1:] else cell for i, cell in enumerate(r)] for r in table.header]
    return replace(table, columns=columns, header=header)


def _holds_clock_times(table: Table, column: int) -> bool:
    return all(re.fullmatch(r"\d\d?:\d\d(?::\d\d)?", cell) for cell in table.sample(column) or [""])
