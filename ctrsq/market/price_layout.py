"""Tell from a table's header which columns hold prices, and whose they are."""

import re
from collections import Counter
from dataclasses import dataclass

from ctrsq.errors import CtrsqError, warn
from ctrsq.market.price_options import Options, remedy
from ctrsq.market.price_rows import date_columns, labels_of
from ctrsq.market.price_words import (
    ASSET_WORDS,
    Field,
    could_be_ticker,
    field_of,
    fold,
    is_date_label,
    is_unit,
    split_label,
)
from ctrsq.tables import Table, is_missing, is_number


@dataclass(frozen=True)
class Column:
    """A column of numbers. In a wide table it has an asset and no field."""

    position: int
    asset: str | None  # None: the ticker column or the file names it
    field: str | None

    @property
    def label(self) -> str:
        return self.field or self.asset or f"column {self.position + 1}"


@dataclass(frozen=True)
class Layout:
    prices: dict[Column, int]  # each with the position of its dates
    tickers: int | None  # the position of a long table's column of asset names


def find_layout(table: Table, options: Options) -> Layout:
    dates = date_columns(table)
    labels = labels_of(table)
    tickers = _ticker_column(table, labels, dates)
    candidates = [i for i in range(len(labels)) if i not in [*dates, tickers]]
    numeric = [i for i in candidates if _holds_numbers(table, i, labels[i])]
    if not numeric:
        raise CtrsqError(f"{table.name} has dates but no column of numbers.")
    if tickers is None:
        # yfinance leaves the columns of a ticker empty when its download fails.
        failed = [i for i in candidates if _is_empty_field(table, i)]
        columns = _name_columns(table, sorted({*numeric, *failed}), options)
        priced = {column.asset for column in columns if column.position in numeric}
        columns = [c for c in columns if c.position in numeric or c.asset not in priced]
    else:
        columns = [Column(i, None, labels[i] or f"column {i + 1}") for i in numeric]
    if any(labels[i] for i in numeric):
        table.refuse_overflow(unlabelled=dates)
    chosen = _choose(table, columns, options)
    if any(column.field is None for column in chosen):
        for i in sorted(set(candidates) - set(numeric)):
            if labels[i] and not is_date_label(labels[i]):
                warn(f"{table.name}: column {labels[i]!r} holds no prices and was left out.")
    return Layout({c: _dates_of(c.position, dates, labels, len(chosen)) for c in chosen}, tickers)


def _dates_of(position: int, dates: list[int], labels: list[str], price_count: int) -> int:
    """Assets pasted side by side each have their own dates, on their left."""
    plain = [i for i in dates if fold(labels[i]) == "date"]
    if len(plain) == 1 and price_count == 1:
        return plain[0]
    return max((i for i in dates if i < position and i - 1 not in dates), default=dates[0])


def _holds_numbers(table: Table, column: int, label: str) -> bool:
    if not table.sample(column, 1):
        return False
    cells = table.sample(column)
    if column == 0 and all(map(str.isdecimal, cells)):
        counts = [int(cell) - int(cells[0]) for cell in cells] == list(range(len(cells)))
        unnamed = fold(re.sub(r"Unnamed: .*", "", label)) in ("", "index", "no", "row", "ticker")
        if unnamed or (counts and int(cells[0]) <= 1):
            return False  # row numbers
    if any(map(is_number, cells)):
        return True
    return all(map(is_missing, cells)) and any(
        map(is_number, table.text(column).unique().to_pylist())
    )


def _is_empty_field(table: Table, column: int) -> bool:
    labels = [row[column] for row in table.header[-3:] if row[column]]
    empty = all(map(is_missing, table.sample(column)))
    return empty and len(labels) == 2 and any(field_of(label) is not None for label in labels)


def _ticker_column(table: Table, labels: list[str], dates: list[int]) -> int | None:
    """A column labelled as one, or else the text that tells apart the rows of one date."""
    position = {fold(label): i for i, label in reversed(list(enumerate(labels)))}
    repeats = len(dates) == 1 and len(table.text(dates[0]).unique()) <= 0.75 * len(table)
    for word in filter(position.__contains__, ASSET_WORDS):
        names = table.sample(position[word])
        codes = not any(map(_is_decimal, names)) and (repeats or len(set(names)) == 1)
        worded = any(not is_number(name) and not is_missing(name) for name in names)
        few = len(table.text(position[word]).unique()) <= 0.75 * len(table)
        if names and ((codes and few) or (worded and not any(map(_is_decimal, names)))):
            return position[word]
    if not repeats:
        return None
    texts = [i for i in range(len(labels)) if i not in dates and table.sample(i, 1)]
    texts = [i for i in texts if not any(map(is_number, table.sample(i)))]
    texts = [i for i in texts if not all(map(is_missing, table.text(i).unique().to_pylist()))]
    return max(texts, key=lambda i: len(table.text(i).unique()), default=None)


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and not cell.isdecimal()


def _name_columns(table: Table, numeric: list[int], options: Options) -> list[Column]:
    """Read the header: a row of assets, a row of fields, both in either order, or both in one."""
    rows = [[re.sub(r"^Unnamed: \d+.*", "", cell) for cell in row] for row in table.header[-6:]]
    rows = [row for row in rows if sum(map(bool, row)) > 1 or any(row[i] for i in numeric)]
    field_rows = [row for row in rows if _is_field_row(_spread(row, numeric), options)]
    if not field_rows:
        return _name_wide_columns(table, rows, numeric)
    field_row = max(reversed(field_rows), key=lambda row: _field_count(_spread(row, numeric)))
    fields = [_without_copy_number(label) for label in _spread(field_row, numeric)]
    others = [row for row in rows if row is not field_row]
    assets = _asset_row(others, numeric, fields)
    if assets is None:
        fields = [field_row[i] or f"column {i + 1}" for i in numeric]
        return [Column(i, None, field) for i, field in zip(numeric, fields, strict=True)]
    return [Column(*column) for column in zip(numeric, assets, fields, strict=True)]


def _without_copy_number(label: str) -> str:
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
    return {"open", "high", "low"} <= set(map(fold, labels)) or list(fields) in (["NAV"], ["LAST"])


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


def _name_wide_columns(table: Table, rows: list[list[str]], numeric: list[int]) -> list[Column]:
    names = [[row[i] for i in numeric] for row in reversed(rows)]
    names = [row for row in names if any(row) and not all(map(is_unit, row))] or names
    if not names:
        if len(numeric) == 1:
            return [Column(numeric[0], None, None)]
        warn(f"{table.name} has no header, so its assets are named by their columns.")
        return [Column(i, f"column {i + 1}", None) for i in numeric]
    distinct = [row for row in names if all(row) and len(set(row)) == len(row)]
    labels = (distinct or names)[0]
    if "" in labels:
        table.refuse_overflow()
        raise CtrsqError(f"{table.name}: column {numeric[labels.index('')] + 1} has no name.")
    splits = [split_label(label) for label in labels]
    # A name such as "Small Value" stays whole, unless the table plainly lists fields.
    kinds = {field_of(split[1]) for split in splits if split}
    listed = kinds & {Field.ADJUSTED, Field.CLOSE} or (
        all(splits) and {Field.PRICE, Field.OTHER} <= kinds
    )
    columns = []
    for i, label, split in zip(numeric, labels, splits, strict=True):
        if field_of(label) is Field.OTHER and not could_be_ticker(label):
            warn(f"{table.name}: column {label!r} is not a closing price and was left out.")
        else:
            columns.append(Column(i, *split) if split and listed else Column(i, label, None))
    return columns


def _choose(table: Table, columns: list[Column], options: Options) -> list[Column]:
    """One column for each asset."""
    by_asset: dict[str | None, list[Column]] = {}
    for column in columns:
        by_asset.setdefault(column.asset, []).append(column)
    if options.assets is not None and by_asset.keys() & set(options.assets):
        by_asset = {asset: group for asset, group in by_asset.items() if asset in options.assets}
    if not by_asset:
        raise CtrsqError(
            f"{table.name} has no column of closing prices. {remedy('column', 'NAME')}"
        )
    return [_best(table, group, options) for group in by_asset.values()]


def _best(table: Table, columns: list[Column], options: Options) -> Column:
    """The column that was asked for, or else the best kind of price."""
    fields = {c: field_of(c.field) if c.field else Field.PRICE for c in columns}
    if options.column is not None:
        best = [c for c in columns if c.label == options.column]
        best = best or [c for c in columns if fold(c.label) == fold(options.column)]
        problem = f"has no column of numbers called {options.column!r}"
    else:
        kinds = [Field.RETURN] if options.returns else []
        kinds += [Field.ADJUSTED, Field.CLOSE, Field.PRICE, Field.RETURN]
        kind = next((kind for kind in kinds if kind in fields.values()), None)
        best = [c for c in columns if fields[c] is kind and (kind is not None or len(columns) == 1)]
        problem = "has no column that is known as a closing price"
    if not best:
        listed = ", ".join(repr(column.label) for column in columns[:20])
        raise CtrsqError(f"{table.name} {problem}: it has {listed}. {remedy('column', 'NAME')}")
    label, count = Counter(_without_copy_number(c.label) for c in best).most_common(1)[0]
    if count > 1:
        numbers = " and ".join(str(column.position + 1) for column in best[:5])
        raise CtrsqError(
            f"{table.name}: columns {numbers} are all called {label!r}. Name them apart."
        )
    if options.column is None and Field.OTHER not in fields.values():
        unknown = [c.label for c in columns if fields[c] is None or (c in best and c != best[0])]
        if unknown and len(columns) > 1:
            warn(
                f"{table.name}: took {best[0].label!r} and left out {', '.join(unknown[:10])}. "
                f"{remedy('column', 'NAME')}"
            )
    return best[0]
