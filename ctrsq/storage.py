"""Atomic writes, and tensor files that carry a format version and hold no code."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from zipfile import ZipFile

import torch

from ctrsq.errors import CtrsqError

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 2  # of a run's files
FORMULA_STARTS = ("=", "+", "-", "@")

Summary = dict[str, Any]  # what a summary.json holds


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has written it whole."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_csv(path: Path, table: "pd.DataFrame", index: bool = True) -> None:
    """A column's name that a spreadsheet would run as a formula gains an apostrophe."""
    names = [f"'{name}" if name.lstrip().startswith(FORMULA_STARTS) else name for name in table]
    text = table.to_csv(header=names, index=index, lineterminator="\n")
    mark = "" if text.isascii() else "\ufeff"  # without which Excel assumes a local code page
    write_text(path, mark + text)


def save(path: Path, kind: str, content: dict[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save({"kind": kind, "format_version": FORMAT_VERSION, **content}, file)


def read(path: Path, kind: str) -> dict[str, Any]:
    """Read what `save` wrote. Only tensors and plain data are accepted."""
    if not path.is_file():
        raise CtrsqError(f"There is no {kind} at {path}.")
    try:
        with ZipFile(path) as archive:
            intact = archive.testzip() is None  # torch.load skips the checksums
        content = torch.load(path, map_location="cpu", weights_only=True) if intact else None
    except Exception:  # what a damaged archive raises depends on where the damage is
        content = None
    if not isinstance(content, dict) or content.get("kind") != kind:
        raise CtrsqError(f"{path} is cut off, damaged or not a ctrsq {kind}.")
    if content.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise CtrsqError(
            f"{path} has format version {content.get('format_version')}, and this release reads "
            f"up to version {FORMAT_VERSION}. Upgrade ctrsq."
        )
    return content
