"""Composing a config without running it, and Hydra's complaints as one sentence each."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from ctrsq.cli import configs
from ctrsq.cli.arguments import key_of
from ctrsq.errors import CtrsqError

_EXTRA = "The joblib, slurm and submitit launchers need the extra: pip install 'ctrsq[sweeps]'."


class UserConfigs(SearchPathPlugin):
    """A user's files come before the shipped ones, where Hydra's --config-dir puts them after."""

    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery("main"))


@contextmanager
def search_first(folders: list[str | None]) -> Iterator[None]:
    paths = {folder: Path(folder).expanduser().resolve() for folder in folders if folder}
    for folder, path in paths.items():
        if not path.is_dir():
            raise CtrsqError(f"{folder} is not a folder, so it holds no configs.")
    Plugins.instance().register(UserConfigs)
    UserConfigs.folders = list(paths.values())
    try:
        yield
    finally:
        UserConfigs.folders = []
        HydraConfig.instance().cfg = None


@contextmanager
def composing(command: str) -> Iterator[None]:
    """The functions below work inside this block, and inside a job."""
    GlobalHydra.instance().clear()
    with initialize_config_dir(str(configs.FOLDER), command, version_base="1.3"), plain_errors():
        yield


def loader() -> ConfigLoader:
    return GlobalHydra.instance().config_loader()


def parse(overrides: list[str]) -> list[Override]:
    return OverridesParser.create(loader()).parse_overrides(overrides)


def typed_value(key: str, overrides: list[str]) -> str | None:
    """The last value that the command line gives `key`, as text."""
    values = [each.value() for each in parse(overrides) if each.key_or_group == key]
    return str(values[-1]) if values and values[-1] is not None else None


def compose(name: str | None, overrides: list[str]) -> DictConfig:
    """The config with its `hydra` node. Swept keys keep their defaults."""
    try:
        with plain_errors():
            config = loader().load_configuration(name, overrides, RunMode.MULTIRUN)
    except CtrsqError as error:
        unknown = re.match(r"Could not override '([^']+)'", str(error))
        others = [each for each in overrides if unknown and key_of(each) != unknown[1]]
        if unknown is None or len(others) == len(overrides):
            raise
        raise CtrsqError(_unknown_key(unknown[1], compose(name, others))) from error
    HydraConfig.instance().set_config(config)  # for ${hydra:...}
    return config


def first_job(overrides: list[str]) -> list[str]:
    """Each swept key at its first value. One that is swept over an interval keeps its default."""
    first = []
    for override in parse(overrides):
        key = str(override.input_line).partition("=")[0]
        if not override.is_sweep_override():
            first.append(str(override.input_line))
        elif not override.is_interval_sweep():
            value = next(iter(override.sweep_string_iterator()), None)
            first += [] if value is None else [f"{key}={value}"]
    return first


def is_hydras_default(config: DictConfig, group: str) -> bool:
    """Whether the user has left `hydra.GROUP` as Hydra ships it."""
    shipped = loader().get_sources()[0].load_config(f"hydra/{group}/default").config
    return OmegaConf.to_container(config.hydra[group]) == OmegaConf.to_container(shipped)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what Hydra and OmegaConf raise into one sentence."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise CtrsqError(f"{error.full_key} is required: add {error.full_key}=...") from error
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise CtrsqError(_explain(error)) from error
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        raise CtrsqError(
            "A choice is a name, as in env=portfolio, not null or a number."
        ) from error


def _explain(error: Exception) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher":
            known = f" Choose from {', '.join(error.options)}." if error.options else ""
            return f"The launcher {choice} is not installed. {_EXTRA}{known}"
        if error.options:
            return f"{group} must be one of {', '.join(error.options)}, not {choice!r}."
    if override := getattr(error, "override", None):
        return f"{override!r} cannot be read as key=value: {text.splitlines()[0]}"
    text = re.split(r"\n\s*(?:Config search path|Search path|full_key|See https)", text)[0]
    if isinstance(error.__cause__, OmegaConfBaseException | YAMLError):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return " ".join(text.split())


def _unknown_key(key: str, config: DictConfig) -> str:
    group = key.rpartition(".")[0]
    node = OmegaConf.select(config, group, throw_on_resolution_failure=False)
    if not isinstance(node, DictConfig):
        group, node = "", config
    known = [str(name) for name in node if name not in ("hydra", "_target_")]
    return configs.unknown_key(key, known, group)
