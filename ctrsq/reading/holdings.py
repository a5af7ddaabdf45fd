"""What an account holds now: a mapping by name, or a file as a broker or a spreadsheet saves it."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.tables import NumberColumn, SizeLimits, Table, is_number, read_tables
from ctrsq.reading.tables.table import columns_from_rows
from ctrsq.reading.tables.words import fold, folded_words

LIMITS = SizeLimits(megabytes=20, rows=20_000, cells=1_000_000)
REMEDY = "Write the numbers with two decimals, or without thousands separators."
# The labels of columns, the likeliest first.
VALUES = folded_words("""
    market-value mkt-val mkt-value current-value position-value total-value value valuation amount
    balance kurswert marktwert wert betrag valorisation valeur montant valor controvalore waarde
    評価額 市值
""")
QUANTITIES = folded_words("quantity qty shares units position stück anzahl quantité cantidad 数量")
PRICES = folded_words(
    "price last-price share-price current-price market-price last close kurs cours"
)
WEIGHTS = folded_words("weight weights allocation percent of-account of-portfolio gewicht anteil")
TOTALS = folded_words("total totals subtotal sum summe gesamt totale totaal 合計 合计")


@dataclass(frozen=True)
class Holdings:
    sizes: list[float]  # in the order of the names that were asked for
    are_weights: bool = False  # as their column's label or percent signs say


def read_holdings(
    source: Any, names: Sequence[str], cash: str | None = None, column: str | None = None
) -> Holdings:
    """The money in each of `names`, which must all be there, and no others.

    `cash` is the one of them that a row such as "Cash & Money Market" stands for, and `column` the
    label of a file's column of values.
    """
    known = _Names(names, cash)
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), known, column)
    if not isinstance(source, Mapping):
        raise CtrsqError(f"holdings is a file, or amounts as {{NAME:1000,...}}, not {source!r}.")
    if column is not None:
        raise CtrsqError("column picks a column of a holdings file, but holdings names no file.")
    given = [(str(key), checks.number(f"holdings.{key}", size)) for key, size in source.items()]
    return Holdings(known.totals("holdings", given))


class _Names:
    """Case, spaces and punctuation count only where they tell two holdings apart."""

    def __init__(self, names: Sequence[str], cash: str | None) -> None:
        self.names, self.cash = list(names), cash
        counts = Counter(map(fold, names))
        self.folded = {fold(name): name for name in names if counts[fold(name)] == 1 and fold(name)}

    def find(self, cell: str) -> str | None:
        if cell in self.names:
            return cell
        return self.folded.get(fold(cell)) or (self.cash if re.match(r"(?i)cash\b", cell) else None)

    def count(self, cells: Sequence[str]) -> int:
        return len(set(map(self.find, cells)) - {None})

    def totals(
        self, place: str, given: Sequence[tuple[str, float]], advice: str = ""
    ) -> list[float]:
        found = [self.find(cell) for cell, _ in given]
        missing = [name for name in self.names if name not in found]
        faults = []
        if unknown := [cell for (cell, _), name in zip(given, found, strict=True) if name is None]:
            shown = ", ".join(_with_guess(cell, missing) for cell in unknown[:20])
            faults.append(f"has {shown}, which the run does not hold")
        if missing:
            faults.append(f"lacks {', '.join(missing)} (give 0 for what you do not hold)")
        if faults:
            raise CtrsqError(
                f"{place} {', and '.join(faults)}. The run holds {', '.join(self.names)}.{advice}"
            )
        if repeated := [name for name, count in Counter(found).items() if count > 1]:
            warn(f"{place}: the several rows of {', '.join(map(str, repeated))} were added up.")
        sums = dict.fromkeys(self.names, 0.0)
        for name, (_, size) in zip(found, given, strict=True):
            sums[str(name)] += size
        return list(sums.values())


def _with_guess(cell: str, candidates: Sequence[str]) -> str:
    close = get_close_matches(cell, candidates, 1)
    return repr(cell[:60]) + (f" (for {close[0]}?)" if close else "")


def _from_file(path: Path, known: _Names, column: str | None) -> Holdings:
    tables = [_upright(table, known) for table in read_tables(path, LIMITS)]
    table = max(tables, key=lambda each: _name_column(each, known)[0])
    matches, name_at = _name_column(table, known)
    if not matches:
        raise CtrsqError(f"{table.name} names none of the holdings {', '.join(known.names)}.")
    table = _below_header(table, known, name_at)
    cells = table.text(name_at).to_pylist()
    named = np.array([known.find(cell) is not None for cell in cells])
    table = table.keep(named | table.has_number())  # not footers or repeated headers
    sizes, are_weights = _sizes(table, name_at, column)
    given, totals = [], []
    for position, (row, size) in enumerate(zip(table.cells(0, len(table)), sizes, strict=True)):
        cell = row[name_at]
        if known.find(cell) is None and (not cell or _is_total(cell)):
            totals += [(position, size)] * bool(np.isfinite(size) and size)
        elif np.isfinite(size):
            given.append((cell, float(size)))
        else:
            raise CtrsqError(f"{table.where(position)}: {cell[:60]!r} has no value.")
    guess = table.guessed_encoding
    garbled = guess and any(not cell.isascii() and not known.find(cell) for cell, _ in given)
    advice = (
        f" The file is not UTF-8, and was read as {guess}. Save it as UTF-8." if garbled else ""
    )
    result = known.totals(table.name, given, advice)
    for position, total in totals:
        if abs(total - sum(result)) > 0.005 * abs(total):
            warn(
                f"{table.where(position)} was left out as a total, but it holds {total:,.10g} and "
                f"the holdings add up to {sum(result):,.10g}."
            )
    return Holdings(result, are_weights)


def _is_total(cell: str) -> bool:
    return any(word in TOTALS for word in folded_words(cell))


def _name_column(table: Table, known: _Names) -> tuple[int, int]:
    """The most holdings that one column names, and that column."""
    counts = [known.count(table.text(i).to_pylist()) for i in range(len(table.columns))]
    return max(counts), counts.index(max(counts))


def _upright(table: Table, known: _Names) -> Table:
    """A table with a holding a column is turned, so that it has a holding a row."""
    rows = [*table.header, *table.cells(0, len(table))]
    across = [known.count(row) for row in rows]
    if max(across) <= max(1, _name_column(table, known)[0]):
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


def _below_header(table: Table, known: _Names, name_at: int) -> Table:
    """The header is the fullest row without a number above the first holding, if there is one."""
    if table.header:
        return table
    first = next(i for i, cell in enumerate(table.text(name_at).to_pylist()) if known.find(cell))
    above = zip(table.cells(0, first), table.has_number(), strict=False)
    widths = [0 if numeric else sum(map(bool, row)) for row, numeric in above]
    if not any(widths):
        return table
    table = table.below(len(widths) - widths[::-1].index(max(widths)))
    table.refuse_overflow(unlabelled=range(len(table.columns)) if max(widths) == 1 else ())
    return table


def _sizes(table: Table, name_at: int, column: str | None) -> tuple[np.ndarray, bool]:
    """Each row's value, or else its quantity times its price, or else its weight."""
    labels = table.header[-1] if table.header else [""] * len(table.columns)
    numeric = [
        i for i in range(len(labels)) if i != name_at and any(map(is_number, table.sample(i)))
    ]

    def labelled(words: Sequence[str]) -> list[int]:
        bare = {i: _bare(labels[i]) for i in numeric}
        return next((found for w in words if (found := [i for i in numeric if bare[i] == w])), [])

    def read(i: int) -> np.ndarray:
        return NumberColumn(table, i, labels[i], REMEDY).read()

    quantity, price = labelled(QUANTITIES), labelled(PRICES)
    if column is not None:
        chosen = [i for i in numeric if labels[i] == column]
        chosen = chosen or [i for i in numeric if fold(labels[i]) == fold(column)]
    elif not (chosen := labelled(VALUES)):
        if len(quantity) == len(price) == 1:
            return read(quantity[0]) * read(price[0]), False
        unknown = [i for i in numeric if i not in quantity + price]
        chosen = labelled(WEIGHTS) or (unknown if len(numeric) == 1 else [])
    if len(chosen) != 1:
        listed = ", ".join(repr(labels[i]) for i in numeric) or "none"
        sought = "the holdings' values" if column is None else repr(column)
        raise CtrsqError(
            f"{table.name}: no one column holds {sought}. The columns of numbers are {listed}. "
            "Set column to the label of the values in money, or of the weights."
        )
    (at,) = chosen
    percent = any("%" in cell for cell in [labels[at], *table.sample(at)])
    return read(at), percent or _bare(labels[at]) in WEIGHTS


def _bare(label: str) -> str:
    """A label without its currency or its gloss, as in "Mkt Val (Market Value)"."""
    return fold(
        re.sub(r"\(.*\)|\[.*\]|\s(in )?[A-Z]{3}$", "", label.title() if label.isupper() else label)
    )
