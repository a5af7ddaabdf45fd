"""Measurements as one-thread processes, each of which leaves a JSON file in a run folder."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

from ctrsq.benchmarks.harness.meters import hardware
from ctrsq.errors import CtrsqError
from ctrsq.storage import write_text

RECORD_FORMAT = 1
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")

Record = dict[str, Any]  # a job's arguments and what it measured


@dataclass(frozen=True)
class Measurement:
    name: str
    function: Callable[..., Record]  # at the top level of its module
    arguments: dict[str, Any]  # a function that takes `folder` also gets the run folder's path


@dataclass(frozen=True)
class Folder:
    """A run folder. Finished jobs are kept, unless `redo` is set."""

    path: Path
    redo: bool = False
    processes: int = 1

    def run(self, jobs: Sequence[Measurement]) -> list[Record | None]:
        """Each job's record, or None where it failed. A failure does not stop the others."""
        self.make("jobs")
        if kept := sum(bool(self._kept(job)) for job in jobs):  # a clash shows now, not hours in
            print(f"Keeping {kept} finished job(s). --redo runs them again.", file=sys.stderr)
        pool = ThreadPoolExecutor(self.processes)
        try:
            return list(pool.map(lambda job: self._kept(job) or self._launch(job), jobs))
        finally:
            pool.shutdown(cancel_futures=True)

    def make(self, part: str) -> None:
        try:
            (self.path / part).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CtrsqError(
                f"Cannot use {self.path} as a run folder: {error.strerror}."
            ) from error

    def records(self, prefix: str) -> list[Record]:
        return [_read(path) for path in sorted(self.path.glob(f"jobs/{prefix}*.json"))]

    def write(self, name: str, content: Record, table: str) -> None:
        """Store a benchmark's summary as data and as Markdown, and print the latter."""
        _write(self.path / f"{name}.json", content)
        write_text(self.path / f"{name}.md", table + "\n")
        print(table)

    def _file(self, job: Measurement) -> Path:
        return self.path / "jobs" / f"{job.name}.json"

    def _kept(self, job: Measurement) -> Record | None:
        if self.redo or not self._file(job).exists():
            return None
        record = _read(self._file(job))
        for key, value in job.arguments.items():
            if record.get(key) != value:
                raise CtrsqError(
                    f"{self._file(job)} was measured with {key}={record.get(key)}, not {value}. "
                    "Choose another --folder, or pass --redo."
                )
        return record

    def _launch(self, job: Measurement) -> Record | None:
        print(f"Running {job.name}", file=sys.stderr, flush=True)
        file = self._file(job)
        file.unlink(missing_ok=True)
        target = job.function.__module__, job.function.__name__
        command = [sys.executable, "-m", __name__, *target, json.dumps(job.arguments)]
        status = subprocess.call([*command, str(file)], env=os.environ | ONE_THREAD)
        if status:
            print(f"{job.name} failed with exit status {status}.", file=sys.stderr, flush=True)
            return None
        return _read(file)


def _write(path: Path, content: Record) -> None:
    write_text(path, json.dumps({"format_version": RECORD_FORMAT, **content}, indent=1))


def _read(path: Path) -> Record:
    try:
        record = json.loads(path.read_bytes())
    except ValueError as error:
        raise CtrsqError(f"{path} is damaged. Delete it to run its job again.") from error
    if not isinstance(record, dict) or record.get("format_version") != RECORD_FORMAT:
        raise CtrsqError(f"{path} is not a benchmark record of format version {RECORD_FORMAT}.")
    return record


def _work(module: str, name: str, arguments: str, file: str) -> None:
    given = json.loads(arguments)
    measure = getattr(import_module(module), name)
    place = {"folder": Path(file).parents[1]} if "folder" in signature(measure).parameters else {}
    measured = measure(**given, **place)
    _write(Path(file), given | measured | {"hardware": hardware(given.get("device", "cpu"))})


if __name__ == "__main__":
    _work(*sys.argv[1:])
