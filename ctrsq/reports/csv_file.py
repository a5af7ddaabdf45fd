"""CSV files that are safe to open, whatever a price file named its columns."""

from pathlib import Path

import pandas as pd

from ctrsq.reports.text import visible
from ctrsq.storage import write_text

FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, table: pd.DataFrame, index: bool = True) -> None:
    """A column's name that a spreadsheet would run as a formula gains an apostrophe."""
    names = [f"'{name}" if name.lstrip().startswith(FORMULA_STARTS) else name for name in table]
    text = visible(table.to_csv(header=names, index=index, lineterminator="\n"))
    mark = "" if text.isascii() else "\ufeff"  # without which Excel assumes a local code page
    write_text(path, mark + text)
