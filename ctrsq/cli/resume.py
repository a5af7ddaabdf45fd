"""A resumed run's config: the checkpoint's, under whatever the user repeats or changes.

A run folder may come from anyone, so no `_target_` in it is ever imported unless ctrsq ships it.
"""

import copy
from pathlib import Path
from typing import Any

import ctrsq.market.env  # noqa: F401 (a stored env may be a market)
from ctrsq.cli import composition, configs, keys
from ctrsq.cli.configs import Config, with_absolute_paths
from ctrsq.cli.keys import Given, Key
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.runs.folder import CHECKPOINT, locate, read_checkpoint


def stored_choices(name: str, overrides: list[str]) -> list[str]:
    """The choices, such as `oce=cvar`, under which the resumed run's keys exist."""
    if (run := composition.typed_value("resume", overrides)) is None:
        return []
    folder = locate(run)
    if not (folder / CHECKPOINT).is_file():
        return []
    choices, chosen = [], keys.given(name, overrides).choices
    for group, node in (read_checkpoint(folder)["config"] or {}).items():
        choice = configs.shipped_choices().get(_target(node), "")
        if group not in chosen and choice.startswith(f"{group}="):
            choices.append(choice)
    return choices


def merge(stored: Config | None, composed: Config, given: Given) -> Config:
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
    for group, choice in given.choices.items():
        if group in composed and shipped.get(_target(merged[group])) != f"{group}={choice}":
            merged[group] = composed[group]
    for path in given.keys:
        _copy(composed, merged, path)
    return merged


def stored_market(folder: Path, config: Config) -> Env | None:
    """The market as it was estimated, if its keys stand: its price file may have changed since."""
    checkpoint = read_checkpoint(folder)
    node = (checkpoint["config"] or {}).get("env") or {}
    from_file = _target(node) in configs.shipped_choices() and node.get("prices") is not None
    if from_file and node == with_absolute_paths(config)["env"]:
        return Env.from_spec(checkpoint["policy_file"]["env"])
    return None


def _target(node: Any) -> str:
    return str(node.get("_target_")) if isinstance(node, dict) else ""


def _copy(source: Any, destination: Config, path: Key) -> None:
    head, rest = path[0], path[1:]
    if head not in source:
        destination.pop(head, None)
    elif rest and isinstance(source[head], dict) and isinstance(destination.get(head), dict):
        _copy(source[head], destination[head], rest)
    else:
        destination[head] = source[head]


def is_self_contained(config: Config) -> bool:
    """Whether `resume=RUN` alone will carry the run on."""
    return ranks.count() == 1 and set(configs.targets(config)) <= set(configs.shipped_choices())
