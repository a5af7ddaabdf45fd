"""The shipped configs, and the objects that a config describes."""

import copy
import difflib
import re
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import yaml
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from ctrsq.cli.arguments import PATH_KEYS
from ctrsq.errors import CtrsqError

Config = dict[str, Any]

_PACKAGE = Path(__file__).parent.parent
# A wheel holds the configs inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@cache
def shipped_choices() -> dict[str, str]:
    """The choice, such as `env=lq`, for each `_target_` in the shipped configs."""
    found: dict[str, str] = {}
    for path in sorted(FOLDER.glob("*/*.yaml")):
        content = yaml.safe_load(path.read_text(encoding="utf-8")) or {}
        if "_target_" in content:
            found.setdefault(content["_target_"], f"{path.parent.name}={path.stem}")
    return found


@cache
def command_keys(command: str) -> Config:
    """The command's groups and other top-level keys, with their defaults."""
    keys = yaml.safe_load((FOLDER / f"{command}.yaml").read_text(encoding="utf-8"))
    groups = [entry for entry in keys.pop("defaults", []) if isinstance(entry, dict)]
    return {group: choice for entry in groups for group, choice in entry.items()} | keys


def unknown_key(key: str, known: list[str], group: str = "") -> str:
    close = difflib.get_close_matches(key.rpartition(".")[2], known, 1)
    hint = f" Did you mean {'.'.join(filter(None, [group, close[0]]))}?" if close else ""
    listed = f"The keys{f' of {group}' * bool(group)} are: {', '.join(known) or 'none'}."
    return f"Unknown key {key}.{hint} {listed}"


def as_typed(value: Any) -> str:
    """A value as it would stand on the command line."""
    return "null" if value is None else str(value).replace(", ", ",")


def with_absolute_paths(config: Config, origin: Path = Path()) -> Config:
    """So that the config means the same from any working folder."""

    def absolute(value: Any) -> Any:
        if isinstance(value, list):
            return [absolute(item) for item in value]
        named = isinstance(value, str)
        return str((origin / Path(value).expanduser()).absolute()) if named else value

    config = copy.deepcopy(config)
    for key in PATH_KEYS:
        group, _, leaf = key.rpartition(".")
        node = config.get(group) if group else config
        if isinstance(node, dict) and leaf in node:
            node[leaf] = absolute(node[leaf])
    for key in ("cash_rate", "inflation"):  # they may name a file, among others
        rate = env.get(key) if isinstance(env := config.get("env"), dict) else None
        if isinstance(rate, dict):
            config["env"][key] = {label: absolute(file) for label, file in rate.items()}
        elif isinstance(rate, str) and Path(absolute(rate)).is_file():
            config["env"][key] = absolute(rate)
    return config


def targets(node: Any) -> Iterator[str]:
    """Every `_target_` in a config, however deep."""
    if isinstance(node, dict):
        if "_target_" in node:
            yield str(node["_target_"])
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            yield from targets(child)


def allow_imports_from(folder: str) -> None:
    """The user's classes and callbacks may lie in the working folder."""
    if folder not in sys.path:
        sys.path.append(folder)


def build(config: Config, key: str) -> Any:
    """The object that `config[key]` describes. It imports, so the config must be the user's own."""
    node = config[key]
    if not isinstance(node, dict):
        return node
    if "_target_" not in node:
        raise CtrsqError(f"{key} has no _target_, so nothing would read its keys.")
    try:
        return instantiate({key: _literal(node)}, _convert_="all")[key]
    except InstantiationException as error:
        raise _cause(error, key) from None
    except TypeError as error:  # a target's own are wrapped, so this is a bad _recursive_ or such
        raise CtrsqError(f"{key}: {str(error).splitlines()[0]}") from error


def build_model(config: Config) -> Any:
    """A model, or a name such as `auto`."""
    node = config["model"]
    if not isinstance(node, dict) or "_target_" in node or "name" not in node:
        return build(config, "model")
    if others := [key for key in node if key != "name"]:
        raise CtrsqError(
            f"model={node['name']} has no key {others[0]}. Choose one that has, such as model=mlp."
        )
    return node["name"]


def stored_policy(config: Config, stored: Config) -> Any:
    """The policy of a run's policy file, with the config's model if the run needs one."""
    from ctrsq.models import Policy  # here, so that a bad key is refused before PyTorch loads

    model = build_model(config)
    return Policy.from_data(stored["policy"], None if isinstance(model, str) else model)


def _literal(node: Any) -> Any:
    """The config is resolved already, and may come from a run folder, so text must stay text.

    `instantiate` resolves more than once, which an escape would not survive.
    """
    if isinstance(node, dict):
        return {key: _literal(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_literal(item) for item in node]
    if isinstance(node, str) and ("${" in node or node == "???"):
        return {"_target_": "urllib.parse.unquote", "_args_": [quote(node)]}
    return node


def _cause(error: InstantiationException, key: str) -> BaseException:
    """What to raise in place of Hydra's wrapper. A fault in the user's class is raised as it is."""
    cause, text = error.__cause__, str(error)
    where, named = re.search(r"full_key: (\S+)", text), re.search(r"target '([^']*)'", text)
    key, target = where[1] if where else key, named[1] if named else "its _target_"
    if cause is None:
        return CtrsqError(f"{key}: {text.splitlines()[0]}")
    if text.startswith("Error locating"):
        reason = str(cause).splitlines()[min(1, str(cause).count("\n"))]
        return CtrsqError(
            f"{key}._target_ is {target}, which cannot be imported: {reason}. "
            "Your module must be in the working folder, or on PYTHONPATH."
        )
    if isinstance(cause, CtrsqError):
        return cause if str(cause).startswith(key) else CtrsqError(f"{key}: {cause}")
    at_the_call = cause.__traceback__ is not None and cause.__traceback__.tb_next is None
    if isinstance(cause, TypeError) and (at_the_call or "__init__()" in str(cause)):
        return CtrsqError(f"The keys of {key} do not fit {target}: {cause}")
    return cause
