"""Which keys the user set, on the command line or in files, and whether the command uses them."""

import difflib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigSource
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from ctrsq.cli import composition, configs
from ctrsq.cli.configs import Config
from ctrsq.errors import CtrsqError, warn

Key = tuple[str, ...]  # such as ("env", "mu")


@dataclass
class Given:
    """What the user asked for, as against what a shipped config filled in.

    A value that equals the shipped default still counts, as a stored run's may differ from both.
    """

    choices: dict[str, Any] = field(default_factory=dict)  # for each group that the user chose
    typed: list[Key] = field(default_factory=list)
    in_files: list[Key] = field(default_factory=list)

    @property
    def keys(self) -> list[Key]:
        return self.in_files + self.typed

    def under(self, group: str) -> list[str]:
        """The names of the group's keys that were set or deleted."""
        return list(dict.fromkeys(key[1] for key in self.keys if key[0] == group and key[1:]))


def given(name: str | None, overrides: list[str]) -> Given:
    loader = composition.loader()
    defaults = loader.compute_defaults_list(name, overrides, RunMode.MULTIRUN)
    parsed, chosen = composition.parse(overrides), defaults.overrides.known_choices
    groups = {each.key_or_group for each in parsed if not isinstance(each.value(), dict)}
    files = []
    for entry in defaults.defaults:
        if entry.package.partition(".")[0] == "hydra":
            continue
        sources = _sources(name, parsed)
        source = next(each for each in sources if each.is_config(entry.config_path))
        if source.provider != "main":
            content: Any = OmegaConf.to_container(source.load_config(entry.config_path).config)
            if isinstance(content, dict):
                groups |= _groups_named(content.pop("defaults", []))
            files.append((entry, content))
    result = Given({group: chosen[group] for group in groups & chosen.keys()})
    for override in defaults.config_overrides:
        key = tuple(re.findall(r"[^.\[\]]+", override.key_or_group))
        result.typed += _leaves(key, None if override.is_delete() else override.value())
    for entry, content in files:
        # A file that merely shadows a shipped default is no more asked for than that default.
        if entry.package not in chosen or entry.package in groups:
            result.in_files += _leaves(tuple(filter(None, entry.package.split("."))), content)
    return result


def _sources(name: str | None, overrides: list[Override]) -> Iterator[ConfigSource]:
    """The search path in order, with the folders that `hydra.searchpath` adds."""
    *sources, schema = composition.loader().get_sources()
    yield from sources
    added: Any = [each.value() for each in overrides if each.key_or_group == "hydra.searchpath"]
    for source in sources:
        if name and source.is_config(name):
            added.append(OmegaConf.select(source.load_config(name).config, "hydra.searchpath"))
    kinds = {source.scheme(): type(source) for source in sources}
    for path in (added[0] if added else None) or []:
        scheme, _, place = path.rpartition("://")
        yield kinds[scheme or "file"]("hydra.searchpath", f"{scheme or 'file'}://{place}")
    yield schema


def _groups_named(defaults: list[Any]) -> set[str]:
    """From entries such as `override /env: crash`."""
    names = [name for entry in defaults if isinstance(entry, dict) for name in entry]
    return {name.split()[-1].lstrip("/").partition("@")[0] for name in names}


def _leaves(key: Key, value: Any) -> list[Key]:
    if isinstance(value, dict):
        return [leaf for name in value for leaf in _leaves((*key, str(name)), value[name])]
    return [] if key[0] == "hydra" else [key]


def interpolated(config: DictConfig) -> set[str]:
    """The top-level keys to which `${...}` in the config may refer."""
    expressions = re.findall(r"\$\{[^}]*", str(OmegaConf.to_container(config)))
    return {name for each in expressions for name in re.findall(r"[{:,][\s.]*([\w-]+)", each)}


def check(command: str, config: Config, ask: Callable[[], Given], helpers: set[str]) -> Config:
    """Refuse keys that are lacking or that nothing reads. `helpers` are read by interpolations.

    A file of the user's may hold keys for other readers, such as a callback. They get a warning,
    unless they look like a slip for one of the command's.
    """
    known = configs.command_keys(command)
    for key in (str(key) for key in config if key not in known and key not in helpers):
        in_a_file = any(each[0] == key for each in ask().in_files)
        if not in_a_file or difflib.get_close_matches(key, known, 1, cutoff=0.75):
            raise CtrsqError(configs.unknown_key(key, list(known)))
        warn(f"ctrsq {command} does not use the key {key} of your config.")
    if lacking := [key for key in known if key not in config and known[key] is not None]:
        raise CtrsqError(
            f"The config lacks {', '.join(lacking)}. A key can be changed but not deleted, and a "
            f"config of your own should begin with `defaults: [{command}, _self_]`."
        )
    return config | {key: None for key in known if key not in config}
