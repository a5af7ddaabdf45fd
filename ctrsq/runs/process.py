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

# Schedulers warn with the last two, which Windows lacks.
_SIGNALS = [
    each for each in signal.Signals if each.name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
]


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
    """Holds back a signal that would end the process, so that the run can save between iterations.

    The signal's own handler decides. If it returns, training goes on: a scheduler may announce a
    preemption with SIGTERM, and requeue the job on a later signal. If it raises, or if there is
    none, that takes effect when the block ends. A second stop, a second later, does not wait.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled, self.stopping, self.when = enabled, False, 0.0
        self.stop: BaseException | int | None = None  # what was raised, or a signal with no handler
        self.handlers: dict[int, Callable | int] = {}

    def __enter__(self) -> "StopRequest":
        if self.enabled and threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                handler = signal.getsignal(number)
                if handler is not None and handler != signal.SIG_IGN:
                    self.handlers[number] = handler
                    signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        for number, handler in self.handlers.items():
            signal.signal(number, handler)
        if kind is None and isinstance(self.stop, BaseException):
            raise self.stop
        if kind is None and (self.stop or self.stopping):
            if isinstance(self.stop, int):
                signal.raise_signal(self.stop)
            raise KeyboardInterrupt

    def agreed(self, like: torch.Tensor) -> bool:
        """Whether any rank has been asked to stop. Every rank must call."""
        if self.enabled:
            self.stopping = bool(ranks.average([like.new_tensor(self.stop is not None)])[0] > 0)
        return self.stopping

    def _note(self, number: int, frame: object) -> None:
        handler = self.handlers[number]
        stop: BaseException | int = number
        if callable(handler):
            try:
                handler(number, frame)
                return
            except BaseException as raised:
                stop = raised
        if self.stop is None:
            self.stop, self.when = stop, time.monotonic()
        elif time.monotonic() - self.when > 1:
            raise stop if isinstance(stop, BaseException) else KeyboardInterrupt
