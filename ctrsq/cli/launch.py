"""From a command's arguments to `hydra.main`.

Hydra makes a job's folder before the job can refuse anything. So the config is composed once
beforehand, to settle the folder and to word what is wrong with the arguments.
"""

import logging
import os
import secrets
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import cast

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ctrsq.cli import arguments, composition, configs, keys, messages, usage
from ctrsq.cli.arguments import key_of, quoted
from ctrsq.cli.configs import Config

_USUAL_FOLDER = "/${now:%Y-%m-%d}/${now:%H-%M-%S}"  # the end of Hydra's defaults


def launch(command: str, summary: str, argv: list[str]) -> int:
    options = arguments.read(command, argv)
    sweeping = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    overrides = [arguments.for_hydra(each, sweeping) for each in options.overrides]
    with composition.search_first([options.config_path, options.config_dir]):
        if flags := arguments.showing_flags(options):
            return _show(command, summary, options, flags, overrides, sweeping)
        return _run(command, options.config_name, overrides, sweeping)


def _run(command: str, name: str, overrides: list[str], sweeping: bool) -> int:
    from ctrsq.cli import job, sweep  # they load PyTorch, which help does without

    configs.allow_imports_from(str(Path.cwd()))
    with composition.composing(command):
        implied = [] if sweeping else _implied_choices(command, name, overrides)
        overrides = implied + overrides
        config = composition.compose(name, overrides)
        if sweeping := sweeping or config.hydra.mode == RunMode.MULTIRUN:
            sweep.refuse_huge(config, overrides)
        settings = _job_name(command, config) + _silence(config, overrides)
    task = job.Task(command, implied, config.hydra.output_subdir, keys.interpolated(config.hydra))
    flags = [f"--config-name={name}", "--multirun" if sweeping else "--run"]
    start = partial(_start, command, flags, [*overrides, *settings, "hydra.output_subdir=null"])
    if sweeping:
        return sweep.sweep(task, start, config, _folder(config, "sweep"))
    return job.run_alone(task, start, config, _folder(config, "run"))


def _implied_choices(command: str, name: str, overrides: list[str]) -> list[str]:
    """A command that works on a stored run picks that run's groups, so that their keys exist."""
    find = getattr(import_module(f"ctrsq.cli.commands.{command}"), "implied_choices", None)
    return find(name, overrides) if find else []


def _show(
    command: str,
    summary: str,
    options: Namespace,
    flags: list[str],
    overrides: list[str],
    sweeping: bool,
) -> int:
    """Help, the config or Hydra's information. Of a sweep, the first job's."""
    name = None if options.hydra_help else options.config_name
    with composition.composing(command):
        if options.hydra_help:  # it is composed without the command's config
            overrides = [each for each in overrides if key_of(each).startswith("hydra")]
        elif sweeping:
            overrides = composition.first_job(overrides)
            messages.tell("This is for the sweep's first job.")
        config = composition.compose(name, overrides)
        settings = _job_name(command, config)
        if options.help and composition.is_hydras_default(config, "help"):
            template = usage.template(command, summary, config, options.resolve)
            settings.append(f"hydra.help.template={quoted(template)}")
    try:
        _start(command, flags, [*overrides, *settings], lambda config: None)
    except SystemExit as end:
        return 2 if end.code else 0
    return 0


def _job_name(command: str, config: DictConfig) -> list[str]:
    """Unless the user names the job, Hydra would call it after the module that holds its code."""
    named = cast(Config, OmegaConf.to_container(config.hydra.job))["name"] != command
    return [] if named else [f"hydra.job.name={command}"]


def _silence(config: DictConfig, overrides: list[str]) -> list[str]:
    """Hydra's logs would print to stdout and write into the folder, so they must be asked for."""
    typed = {key_of(override) for override in overrides}
    return [
        f"hydra/{log}=none"
        for log in ("job_logging", "hydra_logging")
        if composition.is_hydras_default(config, log)
        and not (config.hydra.verbose or f"hydra/{log}" in typed)
    ]


def _folder(config: DictConfig, mode: str) -> Path:
    """Hydra's own names are unique only to the second, so they get a random ending."""
    node = config.hydra[mode]
    written = cast(Config, OmegaConf.to_container(node, resolve=False))["dir"]
    ending = f"-{secrets.token_hex(3)}" if str(written).endswith(_USUAL_FOLDER) else ""
    with composition.plain_errors():
        return Path(f"{node.dir}{ending}").expanduser()


def _start(
    command: str,
    flags: list[str],
    overrides: list[str],
    function: Callable[[DictConfig], object],
    *more_overrides: str,
) -> None:
    """Hand over to Hydra, which calls `function` for each job and lets errors through."""
    application = hydra.main(os.fspath(configs.FOLDER), command, version_base="1.3")(function)
    with (
        _command_line([f"ctrsq {command}", *overrides, *more_overrides, *flags]),
        env_override({"HYDRA_FULL_ERROR": "1"}),
        composition.plain_errors(),
    ):
        application()


@contextmanager
def _command_line(argv: list[str]) -> Iterator[None]:
    """Hydra takes the process for its own, but `main` may have been called by a program."""
    root = logging.getLogger()
    before = sys.argv, root.handlers.copy(), root.level
    sys.argv = argv
    try:
        yield
    finally:
        for handler in set(root.handlers) - set(before[1]):
            handler.close()
        sys.argv, root.handlers, level = before
        root.setLevel(level)
        HydraConfig.instance().cfg = None
