"""One job under Hydra: from its config to the command's `run`, and what the command may ask."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from ctrsq import storage
from ctrsq.cli import configs, keys
from ctrsq.cli.arguments import quoted
from ctrsq.cli.composition import plain_errors
from ctrsq.cli.configs import Config
from ctrsq.cli.messages import is_first_rank
from ctrsq.runs import folder as files

Start = Callable[..., None]  # runs Hydra, given the jobs' function and further overrides


@dataclass(frozen=True)
class Task:
    """What all the jobs of one command line share."""

    command: str
    implied: list[str]  # overrides that the command added to the user's
    output_subdir: str | None  # the user's setting, as Hydra itself is told to write nothing
    helpers: set[str]  # the keys that Hydra's settings interpolate

    def run(self, config: DictConfig, folder: Path, **changes: Any) -> float | None:
        hydra = HydraConfig.get()
        configs.allow_imports_from(hydra.runtime.cwd)  # this may be a launcher's new process
        with plain_errors():
            resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        helpers = self.helpers | keys.interpolated(config)
        plain = keys.check(self.command, cast(Config, resolved), self.given, helpers) | changes
        if hydra.job.chdir:
            origin = Path(hydra.runtime.cwd)
            plain, folder = configs.with_absolute_paths(plain, origin), origin / folder
        with _as_running(_Running(self, config), folder):
            return import_module(f"ctrsq.cli.commands.{self.command}").run(plain, folder)

    def given(self) -> keys.Given:
        hydra = HydraConfig.get()
        overrides = _typed(hydra.overrides.hydra) + _typed(hydra.overrides.task)
        return keys.given(hydra.job.config_name, [x for x in overrides if x not in self.implied])


class _Running(NamedTuple):
    task: Task
    config: DictConfig


_running: ContextVar[_Running] = ContextVar("running")


@contextmanager
def _as_running(running: _Running, folder: Path) -> Iterator[None]:
    """A job that makes a run of `folder` gets its record there, even if it is interrupted."""
    token, new, refused = _running.set(running), not files.traces(folder), False
    try:
        yield
    except Exception:
        refused = True
        raise
    finally:
        if new and not refused and files.traces(folder) and is_first_rank():
            write_hydra_files(folder)
        _running.reset(token)


def given() -> keys.Given:
    """What the user set for the running job."""
    return _running.get().task.given()


def job_overrides() -> list[str]:
    """The running job's `key=value` arguments, without those for Hydra."""
    return _typed(HydraConfig.get().overrides.task)


def _typed(overrides: Any) -> list[str]:
    return cast(list[str], OmegaConf.to_container(overrides))


def write_hydra_files(folder: Path) -> None:
    """The `.hydra` folder. Hydra would write it before the job could refuse an older run's."""
    (task, config), hydra = _running.get(), HydraConfig.get()
    if task.output_subdir is None:
        return
    subdir = folder / task.output_subdir
    subdir.mkdir(parents=True, exist_ok=True)
    contents = {"config": config, "hydra": {"hydra": hydra}, "overrides": hydra.overrides.task}
    for name, content in contents.items():
        if not (path := subdir / f"{name}.yaml").exists():
            storage.write_text(path, OmegaConf.to_yaml(content))


def run_alone(task: Task, start: Start, config: DictConfig, folder: Path) -> int:
    with ExitStack() as stack:

        def function(job_config: DictConfig) -> float | None:
            try:
                return task.run(job_config, folder)
            except Exception:
                stack.enter_context(_without_hydras_complaint())
                raise

        output = stack.enter_context(_output_folder(config, folder))
        start(function, f"hydra.run.dir={quoted(output)}")
    return 0


@contextmanager
def _output_folder(config: DictConfig, folder: Path) -> Iterator[Path]:
    """Hydra needs a folder for every job, but only one that the job writes into may remain.

    Where it cannot be made, a scratch one serves, and a command that needs its own says so.
    """
    with plain_errors():
        resumed = config.get("resume")
    if resumed is not None and files.locate(str(resumed)).is_dir():
        folder = files.locate(str(resumed))
    with files.provisional(folder):
        if is_first_rank() and _can_make(folder):
            yield folder
        else:
            with TemporaryDirectory() as scratch:
                yield Path(scratch)


def _can_make(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return True


@contextmanager
def _without_hydras_complaint() -> Iterator[None]:
    """Callbacks must see a job fail, but Hydra then prints a line that says nothing of why."""
    held = io.StringIO()
    try:
        with redirect_stderr(held):
            yield
    finally:
        sys.stderr.write(held.getvalue().partition("Error executing job with overrides")[0])
