"""A sweep: every job runs, whatever becomes of the others, and one table ends it.

Jobs may run in other processes or on other machines, so each leaves a record in the sweep's folder.
"""

import json
import math
import os
import traceback
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override, RangeSweep
from omegaconf import DictConfig

from ctrsq import checks
from ctrsq.cli import composition, messages
from ctrsq.cli.arguments import quoted
from ctrsq.cli.job import Start, Task, job_overrides
from ctrsq.errors import CtrsqError
from ctrsq.reports.sweep_table import SweepJob, report_sweep
from ctrsq.reports.terminal import say
from ctrsq.runs import folder as files

RECORDS = ".jobs"
MOST_JOBS = 100_000


def refuse_huge(config: DictConfig, overrides: list[str]) -> None:
    """Hydra's own sweeper lists every combination before it starts one. Others only sample."""
    if config.hydra.sweeper._target_.endswith(".BasicSweeper"):
        stored = [f"{key}={value}" for key, value in (config.hydra.sweeper.params or {}).items()]
        sizes = {each.key_or_group: _size(each) for each in composition.parse(stored + overrides)}
        checks.count("The number of jobs", math.prod(sizes.values()), most=MOST_JOBS)


def _size(override: Override) -> int:
    if isinstance(values := override.value(), RangeSweep):
        span = checks.number("A range's length", (values.stop or 0) - (values.start or 0))
        step = checks.number("A range's step", abs(values.step), above=0)
        length = span / math.copysign(step, values.step)
        return max(0, math.ceil(checks.number("A range's length", length)))
    discrete = override.is_sweep_override() and not override.is_interval_sweep()
    return sum(1 for _ in override.sweep_string_iterator()) if discrete else 1


def sweep(task: Task, start: Start, config: DictConfig, folder: Path) -> int:
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise CtrsqError("A sweep cannot run under torchrun. Use -m hydra/launcher=joblib.")
    settings = [f"hydra.sweep.dir={quoted(folder.absolute())}", *_workers(config)]
    with files.provisional(folder), files.claim(folder, new=True):
        try:
            start(_Job(task, folder.absolute()), *settings)
        except KeyboardInterrupt as stop:
            stop.add_note(f"The jobs are in {folder}; each can be carried on with resume=.")
            raise
        except CtrsqError:
            if not (folder / RECORDS).exists():  # refused before any job began
                (folder / files.SWEEP).unlink(missing_ok=True)
            raise
        except Exception as error:  # the launcher's own, as when the system kills a worker
            if not (folder / RECORDS).exists():
                raise
            raise ChildProcessError(f"The launcher failed: {error}") from error
        finally:
            records = _records(folder)
            if records:
                report_sweep(records, folder)
    return int(any(record.error for record in records))


@dataclass(frozen=True)
class _Job:
    """What a launcher calls. It returns the objective, or NaN after a failure."""

    task: Task
    sweep_folder: Path

    def __call__(self, config: DictConfig) -> float:
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        record = SweepJob(int(hydra.job.num), job_overrides(), str(folder), None, "unfinished")
        if config.get("resume") is not None:
            record.folder = str(hydra.runtime.cwd / files.locate(str(config.resume)))
        requeued = self._path(record).exists() and (folder / files.CHECKPOINT).exists()
        self._write(record)
        say(f"\nJob {record.number}: {' '.join(record.overrides)}", "bold", stderr=True)
        try:
            with messages.plain_warnings():
                resumed = {"resume": str(folder)} if requeued else {}
                record.objective = self.task.run(config, folder, **resumed)
            record.error = None
        except Exception as error:
            record.error = str(error) if isinstance(error, CtrsqError) else repr(error)
            if not isinstance(error, CtrsqError | OSError):
                traceback.print_exc()
            messages.tell(f"Job {record.number} failed: {record.error}")
        self._write(record)
        with suppress(OSError):
            folder.rmdir()  # if the job wrote nothing
        return math.nan if record.objective is None else record.objective

    def _path(self, record: SweepJob) -> Path:
        return self.sweep_folder / RECORDS / f"{record.number}.json"

    def _write(self, record: SweepJob) -> None:
        self._path(record).parent.mkdir(exist_ok=True)
        files.write_json(self._path(record), {"job": vars(record)})


def _records(folder: Path) -> list[SweepJob]:
    paths = (folder / RECORDS).glob("[0-9]*.json")
    records = [SweepJob(**json.loads(path.read_text(encoding="utf-8"))["job"]) for path in paths]
    return sorted(records, key=lambda record: record.number)


def _workers(config: DictConfig) -> list[str]:
    """Joblib's default is a job a core, which is too many for jobs of several threads."""
    threads = config.get("threads")
    if config.hydra.launcher.get("n_jobs") != -1 or not isinstance(threads, int) or threads < 2:
        return []
    cores = import_module("joblib").cpu_count()
    return [f"hydra.launcher.n_jobs={max(1, cores // threads)}"]
