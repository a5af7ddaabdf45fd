"""A command's arguments, made fit for Hydra's override grammar."""

import argparse
import os
import re
from typing import NoReturn

from hydra.core.override_parser.types import Quote, QuotedString

from ctrsq.errors import CtrsqError

# Their values are taken as typed, so spaces, ^, & and brackets need no quoting for Hydra.
PATH_KEYS = ("data", "resume", "run", "out", "env.prices", "hydra.run.dir", "hydra.sweep.dir")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CtrsqError(f"{message}. Keys are set as key=value; see {self.prog} --help.")


def parser(command: str, summary: str) -> argparse.ArgumentParser:
    new = _Parser(prog=f"ctrsq {command}", description=summary, add_help=False, allow_abbrev=False)
    add = new.add_argument
    add("overrides", nargs="*", metavar="key=value", help="a choice or a key from the config below")
    add("-h", "--help", action="store_true", help="show this, with the choices that you gave")
    add("-m", "--multirun", action="store_true", help="sweep over comma-separated values")
    add("-cd", "--config-dir", metavar="DIR", help="your own configs, such as DIR/env/mine.yaml")
    add("-cn", "--config-name", metavar="NAME", default=command, help="your own top-level config")
    add("-c", "--cfg", choices=["job", "hydra", "all"], help="print the config, and do not run")
    add("--resolve", action="store_true", help="with --cfg, resolve interpolations")
    return new


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str | os.PathLike[str]) -> str:
    """`text` as a value that Hydra reads back letter for letter."""
    literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", str(text))
    return QuotedString(literal, Quote.single).with_quotes()


def protect_path(override: str, sweeping: bool) -> str:
    key, equals, value = override.partition("=")
    if not key or (not equals and not key.startswith("~")):
        raise CtrsqError(
            f"{override!r} is not of the form key=value. "
            "A value with spaces needs quotes for the shell."
        )
    if key_of(override) not in PATH_KEYS or value == "null" or not equals:
        return override
    if not value:
        raise CtrsqError(f"{key} is empty: give it a path, or leave it out.")
    return f"{key}={_path_value(value, sweeping)}"


def _path_value(value: str, sweeping: bool) -> str:
    if os.path.lexists(value):
        return quoted(value)
    if value[0] in "'\"" or "${" in value:  # already written for Hydra
        return value
    if value[0] == "[" and value[-1] == "]":
        return f"[{_each(value[1:-1])}]"
    return _each(value) if sweeping else quoted(value)


def _each(values: str) -> str:
    if values.lstrip().startswith(("'", '"')):
        return values
    items = [item.strip() for item in values.split(",") if item.strip()]
    return ",".join(item if item == "null" else quoted(item) for item in items)
