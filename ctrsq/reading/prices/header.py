"""Tell from a table's header which asset and which field each column of numbers holds."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.words import (
    ASSET_WORDS,
    Field,
    could_be_ticker,
    field_of,
    is_unit,
    split_label,
)
from ctrsq.reading.tables import Table
from ctrsq.reading.tables.words import fold

BAR = {"open", "high", "low"}
FUND_STYLES = ("value", "low", "high", "dividend", "totalreturn")  # fields that also name funds


@dataclass(frozen=True)
class Column:
    """A column of numbers. In a wide table it has an asset and no field."""

    position: int
    asset: str | None  # None: the ticker column or the file names it
    field: str | None

    @property
    def label(self) -> str:
        return self.field or self.asset or f"column {self.position + 1}"


def name_columns(table: Table, numeric: list[int], options: Options) -> list[Column]:
    """Read the header: a row of assets, a row of fields, both in either order, or both in one."""
    rows = [[re.sub(r"^Unnamed: \d+.*", "", cell) for cell in row] for row in table.header[-6:]]
    rows = [row for row in rows if sum(map(bool, row)) > 1 or any(row[i] for i in numeric)]
    if not any(row[i] for row in rows for i in numeric):
        return _name_bare_columns(table, numeric, options)
    kept = _known_assets(table, [rows[0][i] for i in numeric], options) if len(rows) == 1 else []
    field_rows = [
        row
        for row in rows
        if _is_field_row([label for label in _spread(row, numeric) if label not in kept], options)
    ]
    if not field_rows:
        return _name_wide_columns(table, rows, numeric, kept, options)
    field_row = max(reversed(field_rows), key=lambda row: _field_count(_spread(row, numeric)))
    fields = [without_copy_number(label) for label in _spread(field_row, numeric)]
    others = [row for row in rows if row is not field_row]
    assets = _asset_row(others, numeric, fields)
    if assets is None:
        fields = [field_row[i] or f"column {i + 1}" for i in numeric]
        return [Column(i, None, field) for i, field in zip(numeric, fields, strict=True)]
    return [Column(*column) for column in zip(numeric, assets, fields, strict=True)]


def _known_assets(table: Table, labels: list[str], options: Options) -> list[str]:
    """Labels such as Value name assets if they are listed as such, or head a DataFrame."""
    closes = any(field_of(label) in (Field.ADJUSTED, Field.CLOSE) for label in labels)
    if closes or options.column is not None or set(map(fold, labels)) >= BAR:
        return []
    styles = [label for label in labels if table.in_memory and fold(label) in FUND_STYLES]
    return [*styles, *(options.assets or ())]


def without_copy_number(label: str) -> str:
    """pandas reads a second Close as Close.1."""
    return re.sub(r"(?<=[a-z])\.\d+$", "", label)


def _spread(row: list[str], numeric: list[int]) -> list[str]:
    """The labels of the columns, where a merged cell labels all the columns below it."""
    filled = list(row)
    for i in range(1, len(row)):
        filled[i] = filled[i] or filled[i - 1]
    return [filled[i] for i in numeric]


def _field_count(labels: list[str]) -> int:
    return sum(field_of(label) is not None and not could_be_ticker(label) for label in labels)


def _is_field_row(labels: list[str], options: Options) -> bool:
    if options.column is not None and fold(options.column) in map(fold, labels):
        return True
    fields = {label: field_of(label) for label in labels}
    if any(f is not None and f < Field.OTHER and not could_be_ticker(k) for k, f in fields.items()):
        return True
    words = set(map(fold, labels))
    return words >= BAR or {"prc", "ret"} <= words or list(fields) in (["NAV"], ["LAST"])


def _asset_row(rows: list[list[str]], numeric: list[int], fields: list[str]) -> list[str] | None:
    """The row that tells repeated fields apart, or that calls itself Ticker or the like."""
    tagged = [row for row in rows if fold(row[0]) in [*ASSET_WORDS, "symbols", "tickers"]]
    for row in [*tagged, *reversed(rows)]:
        assets = _spread(row, numeric)
        if _field_count(assets) == len(assets) or all(map(is_unit, assets)) or not all(assets):
            continue
        if len(set(fields)) < len(fields):
            if len(set(zip(assets, fields, strict=True))) == len(fields):
                return assets
        elif len(set(assets)) == 1 and (row in tagged or (row[numeric[-1]] and not row[0])):
            return assets
    return None


def _name_bare_columns(table: Table, numeric: list[int], options: Options) -> list[Column]:
    """With no header, columns are known by their numbers, or as an open, high, low and close."""
    names = {i: f"column {i + 1}" for i in numeric}
    if len(numeric) == 1:
        return [Column(numeric[0], None, None)]
    if fold(options.column or "") in map(fold, names.values()):
        return [Column(i, None, name) for i, name in names.items()]
    if len(numeric) >= 4 and not set(options.assets or ()) & set(names.values()):
        first = [options.numbers(table, i, names[i]) for i in numeric[:4]]
        four = np.stack([numbers.converted[0][:50] for numbers in first], axis=1)
        if bar_extremes(four, widest=1.5) == (1, 2):
            if options.column is None:
                advice = remedy("column", '"column N"')
                warn(
                    f"{table.name} has no header. It was read as one asset's open, high, low and "
                    f"close, of which the close is {names[numeric[3]]}. For another: {advice}"
                )
            fields = ("Open", "High", "Low", "Close")
            return [Column(i, None, field) for i, field in zip(numeric, fields, strict=False)]
    warn(f"{table.name} has no header, so its assets are named by their columns.")
    return [Column(i, name, None) for i, name in names.items()]


def bar_extremes(four: np.ndarray, widest: float) -> tuple[int, int] | None:
    """Which of four columns are always the highest and the lowest, if they stay close together."""
    four = four[(four > 0).all(axis=1)]
    if len(four) < 2 or not 1 < np.median(four.max(axis=1) / four.min(axis=1)) < widest:
        return None
    highs, lows = ((four == f(four, axis=1, keepdims=True)).all(axis=0) for f in (np.max, np.min))
    if not (highs.any() and lows.any()):
        return None
    return 1 if highs[1] else int(highs.argmax()), 2 if lows[2] else int(lows.argmax())


def _name_wide_columns(
    table: Table, rows: list[list[str]], numeric: list[int], kept: list[str], options: Options
) -> list[Column]:
    names = [[row[i] for i in numeric] for row in reversed(rows)]
    names = [row for row in names if not all(map(is_unit, row))] or [r for r in names if any(r)]
    distinct = [row for row in names if all(row) and len(set(row)) == len(row)]
    labels = (distinct or names)[0]
    if "" in labels:
        table.refuse_overflow()
        raise CtrsqError(f"{table.name}: column {numeric[labels.index('')] + 1} has no name.")
    splits = {label: split for label in labels if (split := split_label(label))}
    listed = _lists_fields(table, labels, splits)
    columns, left_out, present = [], [], set(labels)
    for i, label in zip(numeric, labels, strict=True):
        asset, field = splits.get(label, (None, label))
        if label in kept or label in (options.assets or ()):
            columns.append(Column(i, label, None))
        elif asset and listed:
            columns.append(Column(i, asset, field))
        elif _is_other_field(label) or (asset in present and field_of(field) is Field.OTHER):
            left_out.append(label)
        else:
            columns.append(Column(i, label, None))
    if options.assets is None:
        _report_fields(table, columns, left_out)
    return columns


def _lists_fields(table: Table, labels: list[str], splits: dict[str, tuple[str, str]]) -> bool:
    """A name such as Small Value stays whole, unless the table plainly lists fields."""
    kinds = {field_of(field) for _, field in splits.values()}
    several = len({asset for asset, _ in splits.values()}) < len(splits)
    if kinds & {Field.ADJUSTED, Field.CLOSE}:
        return several or not table.in_memory
    return several and splits.keys() == set(labels) and Field.PRICE in kinds and len(kinds) > 1


def _is_other_field(label: str) -> bool:
    return field_of(label) is Field.OTHER and not could_be_ticker(label)


def _report_fields(table: Table, columns: list[Column], left_out: list[str]) -> None:
    """Name what was no price, and what was kept although its label suggests a figure on a price."""
    if left_out:
        warn(
            f"{table.name}: left out {', '.join(map(repr, left_out[:10]))}, as not closing prices. "
            "To keep such a column, list it in assets."
        )
    assets = {column.asset for column in columns}
    whole = [column.label for column in columns if column.field is None]
    endings = {
        label: label[cut.end() :]
        for label in whole
        for cut in re.finditer(r"[ _.:|(/-]+", label)
        if label[: cut.start()] in assets
    }
    repeats = Counter(endings.values())
    if doubted := [label for label in whole if repeats[endings.get(label, "")] > 1]:
        warn(
            f"{table.name}: {', '.join(map(repr, doubted[:10]))} were read as prices, but their "
            "names suggest other figures, such as yields. List the assets to keep in assets."
        )
