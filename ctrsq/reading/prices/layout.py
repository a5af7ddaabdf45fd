"""Choose a table's columns: the dates, the tickers and one price for each asset."""

import re
from collections import Counter
from dataclasses import dataclass

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.prices.header import Column, name_columns, without_copy_number
from ctrsq.reading.prices.options import Options, remedy
from ctrsq.reading.prices.rows import date_columns, labels_of
from ctrsq.reading.prices.words import (
    ASSET_WORDS,
    TOTAL_RETURNS,
    Field,
    field_of,
    is_date_label,
)
from ctrsq.reading.tables import Table, is_missing, is_number
from ctrsq.reading.tables.words import fold


@dataclass(frozen=True)
class Layout:
    prices: dict[Column, int]  # each with the position of its dates
    returns: dict[Column, Column]  # beside some of the unadjusted prices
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
        columns = name_columns(table, sorted({*numeric, *failed}), options)
        priced = {column.asset for column in columns if column.position in numeric}
        columns = [c for c in columns if c.position in numeric or c.asset not in priced]
    else:
        ids = [i for i in numeric[:-1] if fold(labels[i]) in ASSET_WORDS]  # such as PERMNO
        columns = [Column(i, None, labels[i] or f"column {i + 1}") for i in numeric if i not in ids]
    if any(labels[i] for i in numeric):
        table.refuse_overflow(unlabelled=dates)
    chosen = _choose(table, columns, options)
    if any(column.field is None for column in chosen):
        for i in sorted(set(candidates) - set(numeric)):
            if labels[i] and not is_date_label(labels[i]):
                warn(f"{table.name}: column {labels[i]!r} holds no prices and was left out.")
    prices = {c: _dates_of(c.position, dates, labels, len(chosen)) for c in chosen}
    settled = options.column is not None or options.returns is not None
    return Layout(prices, {} if settled else _returns_beside(chosen, columns), tickers)


def _returns_beside(chosen: list[Column], columns: list[Column]) -> dict[Column, Column]:
    found = [c for c in reversed(columns) if c.field and field_of(c.field) is Field.RETURN]
    found.sort(key=lambda column: fold(column.label) in TOTAL_RETURNS)
    returns = {column.asset: column for column in found}  # the last one counts
    raw = [c for c in chosen if c.field and field_of(c.field) in (Field.CLOSE, Field.PRICE)]
    return {column: returns[column.asset] for column in raw if column.asset in returns}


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
    position = {fold(label): i for i, label in reversed(list(enumerate(labels))) if i not in dates}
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
    label, count = Counter(without_copy_number(c.label) for c in best).most_common(1)[0]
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
