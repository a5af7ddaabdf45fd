"""A run's dealings with its process: threads, random numbers, signals and the other ranks."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks

T = TypeVar("T")


@contextmanager
def isolated(threads: int, seed: int) -> Iterator[None]:
    """Fix what would let a result depend on the caller, and put it back afterwards.

    The order of a sum depends on the number of threads. A user's env may draw from the global
    generator.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(seed + (ranks.rank() << 16))
            yield
    finally:
        torch.set_num_threads(before)


def on_first_rank(function: Callable[[], T]) -> T:
    """Call `function` in the first process, and give every rank its result or its refusal."""
    if ranks.count() == 1:
        return function()
    outcome: T | CtrsqError | None = None
    if ranks.rank() == 0:
        try:
            outcome = function()
        except CtrsqError as error:
            outcome = error
    shared = ranks.gather(outcome)[0]
    if isinstance(shared, CtrsqError):
        raise shared
    return shared


class StopRequest:
    """Holds back Ctrl-C and SIGTERM, so that the run can save between iterations.

    The signal is delivered when the block ends. A second one, a second later, does not wait.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.number, self.when, self.stopping = 0, 0.0, False
        self.handlers: dict[int, Callable | int] = {}

    def __enter__(self) -> "StopRequest":
        if self.enabled and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.getsignal(number)
                if handler is not None and handler != signal.SIG_IGN:
                    self.handlers[number] = handler
                    signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        if kind is None and (self.number or self.stopping):
            if self.number:
                signal.raise_signal(self.number)
            raise KeyboardInterrupt

    def agreed(self, like: torch.Tensor) -> bool:
        """Whether any rank has been asked to stop. Every rank must call."""
        if self.enabled:
            self.stopping = bool(ranks.average([like.new_tensor(self.number)])[0] > 0)
        return self.stopping

    def _note(self, number: int, _: object) -> None:
        if not self.number:
            self.number, self.when = number, time.monotonic()
        elif time.monotonic() - self.when > 1:
            raise KeyboardInterrupt
