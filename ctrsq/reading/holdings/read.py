"""The money in each of a run's holdings."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctrsq import checks
from ctrsq.errors import CtrsqError
from ctrsq.reading.holdings.layout import find_table
from ctrsq.reading.holdings.names import Names
from ctrsq.reading.holdings.rows import counted_rows
from ctrsq.reading.holdings.values import Values


@dataclass(frozen=True)
class Holdings:
    sizes: list[float]  # in the order of the names that were asked for
    are_weights: bool = False  # as their column's label or percent signs say


def read_holdings(
    source: Any, names: Sequence[str], cash: str | None = None, column: str | None = None
) -> Holdings:
    """The money in each of `names`, and 0 in those that are lacking. Others are refused.

    `cash` is the one of them that a row such as "Cash & Money Market" stands for, and `column` the
    label of a file's column of values.
    """
    known = Names(names, cash)
    if isinstance(source, str | os.PathLike):
        return _from_file(Path(source).expanduser(), known, column)
    if not isinstance(source, Mapping):
        raise CtrsqError(f"holdings is a file, or amounts as {{NAME:1000,...}}, not {source!r}.")
    if column is not None:
        raise CtrsqError("column picks a column of a holdings file, but holdings names no file.")
    given = [(str(key), checks.number(f"holdings.{key}", size)) for key, size in source.items()]
    return Holdings(known.totals("holdings", given))


def _from_file(path: Path, known: Names, column: str | None) -> Holdings:
    table, name_at = find_table(path, known)
    values = Values(table, name_at, column)
    given, guess = counted_rows(values, known), table.guessed_encoding
    garbled = guess and any(not cell.isascii() and not known.find(cell) for cell, _ in given)
    advice = (
        f" The file is not UTF-8, and was read as {guess}. Save it as UTF-8." if garbled else ""
    )
    return Holdings(known.totals(table.name, given, advice), values.are_weights)
