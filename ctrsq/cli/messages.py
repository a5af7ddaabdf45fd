"""Errors and warnings as one plain message each. HYDRA_FULL_ERROR=1 brings the traceback back."""

import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata

from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.reports.text import printable


class Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a command as Ctrl-C does."""


def exit_status(command: Callable[[], int]) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # for what libraries print
    try:
        with plain_warnings(), _catching_sigterm():
            return command()
    except KeyboardInterrupt as stop:
        tell(" ".join(["Stopped.", *getattr(stop, "__notes__", [])]))
        return 128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT)
    except BrokenPipeError:  # the reader, such as `head`, has left
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (CtrsqError, OSError, MemoryError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        tell(f"Error: {str(error) or 'There is not enough memory.'}", everywhere=True)
        return 2 if isinstance(error, CtrsqError) else 1


def tell(message: str, *, everywhere: bool = False) -> None:
    """Under torchrun only the first process speaks, unless `everywhere`."""
    if everywhere or is_first_rank():
        print(printable(message, sys.stderr), file=sys.stderr, flush=True)


def is_first_rank() -> bool:
    return os.environ.get("WORLD_SIZE", "1") == "1" or os.environ.get("RANK", "0") == "0"


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each of ctrsq's own warnings once, without a file and a line."""
    seen: set[str] = set()
    with warnings.catch_warnings(), _plain_notes():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: object) -> None:
            if not issubclass(category, CtrsqWarning):
                usual(message, category, *where)  # type: ignore[arg-type]
            elif str(message) not in seen:
                seen.add(str(message))
                tell(f"Warning: {message}")

        warnings.showwarning = show  # type: ignore[assignment]
        warnings.filterwarnings("always", category=CtrsqWarning, append=True)
        yield


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _plain_notes() -> Iterator[None]:
    """Show what ctrsq logs, such as the column that it took from a price file."""
    logger = logging.getLogger("ctrsq")
    handlers, level = logger.handlers, logger.level
    logger.handlers = [_Notes()]
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers = handlers
        logger.setLevel(level)


@contextmanager
def _catching_sigterm() -> Iterator[None]:
    """Unless the program that called has its own way with the signal, as a scheduler's may."""

    def terminate(*_: object) -> None:
        raise Terminated

    untouched = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if threading.current_thread() is not threading.main_thread() or not untouched:
        yield
        return
    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def version() -> str:
    try:
        return metadata.version("ctrsq")
    except metadata.PackageNotFoundError:
        return "(not installed)"
