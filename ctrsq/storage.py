"""Atomic writes, and tensor files that carry a format version and hold no code."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import torch

from ctrsq.errors import CtrsqError

FORMAT_VERSION = 3  # of a run's files

Summary = dict[str, Any]  # what a summary.json holds


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """The system names no file when a disk is full."""
    try:
        yield
    except OSError as error:
        if error.errno and not error.filename:
            error.filename = str(path)
        raise


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once the block has written it whole."""
    scratch = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def save(path: Path, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # PyTorch would turn a failed write into an error of its own
    torch.save({"kind": kind, "format_version": FORMAT_VERSION, **content}, buffer)
    write_bytes(path, buffer.getvalue())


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
