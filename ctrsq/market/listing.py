"""Assets that list late or are delisted: when each is alive, and the options that concern those."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ctrsq.reading.prices.frequency import HOLE


def without_short_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Without the dates that some asset merely skips: one row, or a run of holidays.

    Where a price is still missing, its asset is not listed.
    """
    skipped = np.zeros(len(table), dtype=bool)
    for missing in table.isna().to_numpy().T:
        edges = np.flatnonzero(np.diff(missing, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            skipped[start:stop] |= table.index[stop - 1] - table.index[start] < HOLE
    return table[~skipped]


def narrowed(value: Any, before: list[str], gone: set[str]) -> Any:
    """An option for the holdings `before`, as a list or by name, without those that are `gone`."""
    if isinstance(value, Mapping):
        return {name: each for name, each in value.items() if name not in gone} or None
    if isinstance(value, list) and len(value) == len(before):
        return [each for name, each in zip(before, value, strict=True) if name not in gone]
    return value
