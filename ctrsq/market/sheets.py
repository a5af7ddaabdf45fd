"""CSV files in which a spreadsheet shows each asset's name, and never runs it."""

from pathlib import Path

import pandas as pd

from ctrsq import storage

FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, table: pd.DataFrame, index: bool = True) -> None:
    """Only a name that would start a formula changes: it gains an apostrophe."""
    names = [f"'{name}" if name.lstrip().startswith(FORMULA_STARTS) else name for name in table]
    text = table.to_csv(header=names, index=index, lineterminator="\n")
    mark = "" if text.isascii() else "\ufeff"  # without which Excel assumes a local code page
    storage.write_text(path, mark + text)
