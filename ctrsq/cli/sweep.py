"""A sweep: every job runs, whatever becomes of the others, and one table ends it.

Jobs may run in other processes or on other machines, so each leaves a record in the sweep's folder.
"""

import json
import math
import os
import sys
import traceback
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from ctrsq.cli import messages
from ctrsq.cli.arguments import quoted
from ctrsq.cli.launch import given_overrides, plain, plain_errors
from ctrsq.errors import CtrsqError
from ctrsq.reports.sweep_table import Record, report_sweep
from ctrsq.reports.terminal import say
from ctrsq.runs import folder as files

RECORDS = ".jobs"
# Hydra would write into a job's folder before the job could check it.
_QUIET = ["hydra.output_subdir=null", "hydra/job_logging=none", "hydra/hydra_logging=none"]


def sweep(
    command: str, hydra: Hydra, name: str, overrides: list[str], config: DictConfig, folder: Path
) -> int:
    if os.environ.get("WORLD_SIZE", "1") != "1":
        raise CtrsqError("A sweep cannot run under torchrun. Use -m hydra/launcher=joblib.")
    settings = [f"hydra.sweep.dir={quoted(folder.absolute())}", *_QUIET, *_workers(config)]
    with files.claim(folder, new=True):
        try:
            with plain_errors():
                job = _Job(command, folder.absolute())
                hydra.multirun(name, job, [*overrides, *settings], with_log_configuration=False)
        except KeyboardInterrupt as stop:
            stop.add_note(f"The jobs are in {folder}; each can be carried on with resume=.")
            raise
        except CtrsqError:
            _tidy(folder)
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

    command: str
    sweep_folder: Path

    def __call__(self, config: DictConfig) -> float:
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        record = Record(int(hydra.job.num), given_overrides(), str(folder), None, "unfinished")
        if config.get("resume") is not None:
            record.folder = str(files.locate(str(config.resume)).absolute())
        requeued = self._path(record).exists() and (folder / files.CHECKPOINT).exists()
        self._write(record)
        say(f"\nJob {record.number}: {' '.join(record.overrides)}", "bold", stderr=True)
        try:
            with messages.plain_warnings():
                keys = plain(config) | ({"resume": str(folder)} if requeued else {})
                record.objective = import_module(f"ctrsq.cli.{self.command}").run(keys, folder)
            record.error = None
        except Exception as error:
            record.error = str(error) if isinstance(error, CtrsqError) else repr(error)
            if not isinstance(error, CtrsqError | OSError):
                traceback.print_exc()
            print(f"Job {record.number} failed: {record.error}", file=sys.stderr)
        self._write(record)
        if folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
        return math.nan if record.objective is None else record.objective

    def _path(self, record: Record) -> Path:
        return self.sweep_folder / RECORDS / f"{record.number}.json"

    def _write(self, record: Record) -> None:
        self._path(record).parent.mkdir(exist_ok=True)
        files.write_json(self._path(record), {"job": vars(record)})


def _records(folder: Path) -> list[Record]:
    paths = (folder / RECORDS).glob("[0-9]*.json")
    records = [Record(**json.loads(path.read_text(encoding="utf-8"))["job"]) for path in paths]
    return sorted(records, key=lambda record: record.number)


def _workers(config: DictConfig) -> list[str]:
    """Joblib's default is a job a core, which is too many for jobs of several threads."""
    threads = config.get("threads")
    if config.hydra.launcher.get("n_jobs") != -1 or not isinstance(threads, int) or threads < 2:
        return []
    cores = import_module("joblib").cpu_count()
    return [f"hydra.launcher.n_jobs={max(1, cores // threads)}"]


def _tidy(folder: Path) -> None:
    """Leave nothing behind of a sweep that was refused before any job began."""
    own = [folder / "multirun.yaml", folder / ".lock"]
    if set(folder.iterdir()) <= set(own):
        for path in own:
            path.unlink(missing_ok=True)
        folder.rmdir()
