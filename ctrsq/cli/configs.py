"""The shipped configs, and the objects that a config describes."""

import inspect
import sys
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import yaml
from hydra.utils import get_object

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


def targets(node: Any) -> Iterator[str]:
    """Every `_target_` in a config, however deep."""
    if isinstance(node, dict):
        if "_target_" in node:
            yield str(node["_target_"])
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            yield from targets(child)


def build(config: Config, key: str) -> Any:
    """The object that `config[key]` describes. It imports, so the config must be the user's own."""
    return _build(config[key], key)


def build_model(config: Config) -> Any:
    """A model, or a name such as `auto`."""
    node = config["model"]
    named = isinstance(node, dict) and list(node) == ["name"]
    return node["name"] if named else build(config, "model")


def _build(node: Any, key: str) -> Any:
    if isinstance(node, list):
        return [_build(item, key) for item in node]
    if not isinstance(node, dict):
        return node
    arguments = {name: _build(value, f"{key}.{name}") for name, value in node.items()}
    if "_target_" not in arguments:
        return arguments
    target = _import(str(arguments.pop("_target_")), key)
    positional = arguments.pop("_args_", [])
    for directive in ("_convert_", "_recursive_"):  # arguments are always plain, and always built
        arguments.pop(directive, None)
    if arguments.pop("_partial_", False):
        return partial(target, *positional, **arguments)
    try:
        return target(*positional, **arguments)
    except CtrsqError as error:
        raise CtrsqError(str(error) if str(error).startswith(key) else f"{key}: {error}") from error
    except TypeError as error:
        if len(inspect.trace()) > 1 and "__init__()" not in str(error):
            raise  # a fault inside the user's class, which its traceback will show
        raise CtrsqError(f"The keys of {key} do not fit {node['_target_']}: {error}") from error


def _import(name: str, key: str) -> Any:
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return get_object(name)
    except (ImportError, ValueError) as error:
        cause = str(error).splitlines()[min(1, str(error).count("\n"))]
        raise CtrsqError(
            f"{key}._target_ is {name}, which cannot be imported: {cause}. "
            "Your module must be in the working folder, or on PYTHONPATH."
        ) from error
