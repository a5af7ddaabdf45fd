"""The clock, the memory gauge and the description of the machine."""

import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch


class Clock:
    """Seconds since this process began, less the pauses.

    On a CPU they are CPU seconds, a compiler's included, so other work on the machine counts for
    little. On an accelerator they are wall seconds, read once the device has caught up.
    """

    def __init__(self, device: str = "cpu") -> None:
        self._on_cpu = torch.device(device).type == "cpu"
        self._origin = 0.0 if self._on_cpu else time.perf_counter() - _cpu_seconds()

    def __call__(self) -> float:
        if self._on_cpu:
            return _cpu_seconds() - self._origin
        torch.accelerator.synchronize()
        return time.perf_counter() - self._origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        start = self()
        try:
            yield
        finally:
            self._origin += self() - start


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    if peak := _system_field("/proc/self/status", "VmHWM"):
        return int(peak.split()[0]) / 1024  # on Linux, getrusage also counts the parent's peak
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024**2


def hardware(device: str) -> str:
    name = _system_field("/proc/cpuinfo", "model name") or platform.machine()
    if torch.device(device).type == "cuda":
        name = f"{torch.cuda.get_device_name(device)} with {name}"
    return f"{name}, torch {torch.__version__}"


def _system_field(file: str, key: str) -> str | None:
    lines = Path(file).read_text().splitlines() if Path(file).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)
