"""Tell what each row of a table is: a holding, cash by another name, a lot or a total."""

import re
from collections import defaultdict

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.holdings.names import Names
from ctrsq.reading.holdings.values import ROUNDING, Values
from ctrsq.reading.holdings.words import CODES, is_total, speaks_of_cash, words_of
from ctrsq.reading.tables import is_missing

EXACT = 5e-4  # by which a sum may be off, if nothing else shows that it is one


def counted_rows(values: Values, known: Names) -> list[tuple[str, float]]:
    """The name and the size of each row that counts."""
    table, sizes = values.table, values.sizes
    names = [known.find(cell) for cell in values.names]
    texts = _descriptions(values, [name not in (None, known.cash) for name in names])
    groups, totals, like_cash, cash_totals = defaultdict(list), [], [], []
    for row, (cell, text) in enumerate(zip(values.names, texts, strict=True)):
        name, price = names[row], values.prices[row]
        nameless = is_missing(cell)
        total = is_total(cell) or (nameless and any(map(is_total, text)))
        currency = re.fullmatch(CODES, cell)
        if name is None and currency and np.isnan(sizes[row]):
            continue  # a heading
        worded = currency or any(speaks_of_cash(each, nameless) for each in [cell, *text])
        if name is None and known.cash and (price == 1 or (worded and not price > 0)):
            name = known.cash
            like_cash.append(row)
            cash_totals += [row] * total
        if name is None and (nameless or total):
            totals += [row] * bool(abs(sizes[row]) > 0)
        elif np.isfinite(sizes[row]):
            groups[name or cell].append(row)
        else:
            raise CtrsqError(f"{table.where(row)}: {cell[:60]!r} has no value.")
    if cash_totals and (parts := [r for r in groups[str(known.cash)] if r not in cash_totals]):
        groups[str(known.cash)], totals = parts, totals + cash_totals
    kept = _without_repeats(values, groups)
    if sums := _sums_by_other_names(values, kept, known):
        listed = ", ".join(repr(kept.pop(row)) for row in sums)
        warn(f"{table.name}: left out {listed}, as the sum of other rows.")
    if shown := [
        repr(next(filter(None, [values.names[row], *texts[row]]), ""))
        for row in like_cash
        if row in kept
    ]:
        warn(f"{table.name}: {', '.join(shown)} counted as cash.")
    for row in totals:
        _check_total(values, row, kept, set(known.names) - set(groups))
    return [(name, float(sizes[row])) for row, name in kept.items()]


def _descriptions(values: Values, invested: list[bool]) -> list[list[str]]:
    """Each row's other text, but for columns, such as the account's type, that call assets cash."""
    columns = [
        cells
        for i, cells in values.cells.items()
        if i not in values.kinds and not any(map(speaks_of_cash, np.compress(invested, cells)))
    ]
    return [[cells[row] for cells in columns] for row in range(len(invested))]


def _without_repeats(values: Values, groups: dict[str, list[int]]) -> dict[int, str]:
    """The rows that count, with their names. A row that sums up its lots stands for them."""
    table, sizes = values.table, values.sizes
    sums = {
        name: _sums(rows, sizes) or _sums(rows[::-1], sizes)
        for name, rows in groups.items()
        if len(rows) > 1
    }
    sums = {name: rows for name, rows in sums.items() if rows}
    # Two equal rows may also be two lots, unless the file shows that it has such sums.
    proven = any(len(groups[name]) > 2 * len(rows) for name, rows in sums.items())
    for name in [] if proven else list(sums):
        rows = [table.cells(row, row + 1)[0] for row in groups[name]]
        marks = {any(is_total(cell) or "lot" in words_of(cell) for cell in row) for row in rows}
        differ = len({tuple(map(is_total, row)) for row in rows}) > 1
        if len(marks) == 1 and not differ:
            if len(sums) > 1:
                raise CtrsqError(
                    f"{table.name} has the same values twice for {', '.join(sums)}. Remove the "
                    "copies or summaries or, if they are equal lots, add them up."
                )
            warn(f"{table.name}: {name} has equal rows. If one sums up the other, remove it.")
            del sums[name]
    if sums:
        warn(f"{table.name}: for {', '.join(sums)}, a row that sums up others counted once.")
    return dict(sorted((row, name) for name in groups for row in sums.get(name, groups[name])))


def _sums(rows: list[int], sizes: np.ndarray) -> list[int]:
    """The rows that each add up those that follow them, if all of `rows` fall into such runs."""
    found = []
    while rows:
        running = np.cumsum(sizes[rows[1:]])
        ends = np.flatnonzero(np.isclose(running, sizes[rows[0]], EXACT, 1e-9))
        if not len(ends) or not sizes[rows[0]]:
            return []
        found.append(rows[0])
        rows = rows[ends[-1] + 2 :]
    return found


def _sums_beside(row: int, rows: list[int], sizes: np.ndarray, least: int = 1) -> np.ndarray:
    """The sums of `least` or more of `rows` that stand just above `row`, or just below."""
    above, below = [r for r in rows if r < row], [r for r in rows if r > row]
    return np.concatenate([sizes[side].cumsum()[least - 1 :] for side in (above[::-1], below)])


def _sums_by_other_names(values: Values, kept: dict[int, str], known: Names) -> list[int]:
    """Totals in any language. A row with a price or a ticker is a holding, whatever it holds."""
    sizes, held = values.sizes, [row for row, name in kept.items() if name in known.names]
    return [
        row
        for row, name in kept.items()
        if name not in known.names
        and not (values.prices[row] > 0 or re.fullmatch(r"[A-Z\d.:=/-]+", name))
        and np.isclose(_sums_beside(row, held, sizes, 2), sizes[row], EXACT).any()
    ]


def _check_total(values: Values, row: int, kept: dict[int, str], lacking: set[str]) -> None:
    """A row that is left out should add up the holdings next to it."""
    sizes, held = values.sizes, values.sizes[list(kept)]
    if np.isclose(_sums_beside(row, list(kept), sizes), sizes[row], ROUNDING).any():
        return
    doubt = (
        f"{values.table.where(row)} was left out as a total, but it holds {sizes[row]:,.10g} and "
        f"the holdings add up to {held.sum():,.10g}."
    )
    if lacking:
        raise CtrsqError(
            f"{doubt} If it is one of {', '.join(sorted(lacking))}, give it that name."
        )
    warn(f"{doubt} If it is a lot that should count, give it its holding's name.")
