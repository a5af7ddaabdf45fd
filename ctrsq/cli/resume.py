"""A resumed run's config: the checkpoint's, under whatever the command line repeats or changes.

A run folder may come from anyone, so no `_target_` in it is ever imported unless ctrsq ships it.
"""

import copy
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

from ctrsq.cli import configs
from ctrsq.cli.arguments import PATH_KEYS, key_of
from ctrsq.cli.configs import Config
from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.market.env import Market
from ctrsq.runs.folder import CHECKPOINT, locate, read_checkpoint


def stored_choices(overrides: list[str]) -> list[str]:
    """The choices, such as `oce=cvar`, under which the resumed run's keys exist."""
    given = {key_of(override): override for override in overrides}
    if "resume" not in given:
        return []
    run = OverridesParser.create().parse_override(given["resume"]).value()
    folder = locate(str(getattr(run, "text", run)))
    if not (folder / CHECKPOINT).is_file():
        return []
    choices = []
    for group, node in (read_checkpoint(folder)["config"] or {}).items():
        choice = configs.shipped_choices().get(_target(node), "")
        if group not in given and key_of(choice) == group:
            choices.append(choice)
    return choices


def merge(stored: Config | None, composed: Config, overrides: list[str]) -> Config:
    if stored is None:  # the run began in Python, so the command line must describe it whole
        return composed
    shipped, merged = configs.shipped_choices(), copy.deepcopy(composed | stored)
    for key, node in stored.items():
        foreign = set(configs.targets(node)) - set(shipped)
        if not foreign:
            continue
        if _target(node) != _target(composed.get(key)):
            raise CtrsqError(
                f"This run's {key} is your own {min(foreign)}, and nothing a run folder names is "
                f"imported. Repeat the run's arguments (--config-dir DIR {key}=...) with resume=."
            )
        merged[key] = composed[key]
    for override in overrides:
        key = key_of(override)
        if key not in merged or shipped.get(_target(merged[key])) != override:
            _copy(composed, merged, key.split("."))
    return merged


def stored_market(folder: Path, config: Config) -> Market | None:
    """The market as it was estimated, if its keys stand: its price file may have changed since."""
    checkpoint = read_checkpoint(folder)
    keys = (checkpoint["config"] or {}).get("env")
    if _target(keys).endswith("Market.from_prices") and keys == with_absolute_paths(config)["env"]:
        return Market.from_spec(checkpoint["policy_file"]["env"])
    return None


def with_absolute_paths(config: Config) -> Config:
    """So that a run can be resumed from any working folder."""
    config = copy.deepcopy(config)
    for key in PATH_KEYS:
        group, _, leaf = key.rpartition(".")
        node = config.get(group) if group else config
        if isinstance(node, dict) and node.get(leaf) is not None:
            node[leaf] = _absolute(node[leaf])
    return config


def _absolute(value: Any) -> Any:
    if isinstance(value, list):
        return [_absolute(item) for item in value]
    return str(Path(value).expanduser().absolute()) if isinstance(value, str) else value


def _target(node: Any) -> str:
    return str(node.get("_target_")) if isinstance(node, dict) else ""


def _copy(source: Any, destination: Config, path: list[str]) -> None:
    head, *rest = path
    if head not in source:
        return
    if rest and isinstance(source[head], dict) and isinstance(destination.get(head), dict):
        _copy(source[head], destination[head], rest)
    else:
        destination[head] = source[head]


def is_self_contained(config: Config) -> bool:
    """Whether `resume=RUN` alone will carry the run on."""
    return ranks.count() == 1 and set(configs.targets(config)) <= set(configs.shipped_choices())
