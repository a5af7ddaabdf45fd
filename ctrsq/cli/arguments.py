"""A command's arguments, made fit for Hydra's parser and its override grammar."""

import argparse
import os
import re
from typing import NoReturn

from hydra.core.override_parser.types import Quote, QuotedString

from ctrsq.errors import CtrsqError

# Their values are taken as typed, so spaces, ^, & and brackets need no quoting for Hydra.
PATH_KEYS = (
    *("data", "resume", "run", "out", "holdings", "env.prices"),
    *("hydra.run.dir", "hydra.sweep.dir"),
)
LABEL_KEYS = ("column", "env.cash_rate")  # likewise, unless they hold more than plain text
# The keys under these are the user's own names, so no config can list them beforehand.
OPEN_KEYS = (
    *("state.", "columns.", "holdings.", "env.groups.", "env.min_weight.", "env.max_weight."),
    *("env.cost.", "env.start_weights."),
)
_FOR_HYDRA = r"""null|[-+.,\deE]*|['"{].*|.*\$\{.*|(?:range|interval|choice|tag|sort|float)\(.*"""
_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
_SHOWING = ("cfg", "package", "info")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise CtrsqError(f"{message}. Keys are set as key=value; see {self.prog} --help.")


def read(command: str, argv: list[str]) -> argparse.Namespace:
    """Tell Hydra's flags from the overrides, which its own parser wants in one unbroken row.

    Two flags are left out: --experimental-rerun would unpickle a file from a run folder, and shell
    completion cannot tell which command is meant.
    """
    parser = _Parser(prog=f"ctrsq {command}", add_help=False, allow_abbrev=False)
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("overrides", nargs="*")
    for names in ("--help -h", "--hydra-help", "--multirun -m", "--run -r", "--resolve"):
        add(*names.split(), action="store_true")
    for names in ("--config-dir -cd", "--config-path -cp", "--config-name -cn", "--package -p"):
        add(*names.split())
    one_of("--cfg", "-c", choices=["job", "hydra", "all"])
    one_of("--info", "-i", nargs="?", const="all", choices=_TOPICS)
    parser.set_defaults(config_name=command)
    options = parser.parse_intermixed_args(argv)
    if options.run and options.multirun:
        parser.error("--run and --multirun exclude each other")
    if options.package and not options.cfg:
        parser.error("--package picks a part of what --cfg prints, so add --cfg job")
    return options


def showing_flags(options: argparse.Namespace) -> list[str]:
    """The flags for Hydra if something is to be shown, and none if the command is to run."""
    flags = ["--help"] * options.help + ["--hydra-help"] * options.hydra_help
    flags += [f"--{name}={vars(options)[name]}" for name in _SHOWING if vars(options)[name]]
    flags += ["--resolve"] * bool(options.resolve and (options.help or options.cfg))
    return flags and [*flags, f"--config-name={options.config_name}"]


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def quoted(text: str | os.PathLike[str]) -> str:
    """`text` as a value that Hydra reads back letter for letter."""
    literal = re.sub(r"(\\*)\$\{", r"\1\1\\${", str(text))
    return QuotedString(literal, Quote.single).with_quotes()


def for_hydra(override: str, sweeping: bool) -> str:
    return "++" * override.startswith(OPEN_KEYS) + protect_path(override, sweeping)


def protect_path(override: str, sweeping: bool) -> str:
    key, equals, value = override.partition("=")
    if not key or (not equals and not key.startswith("~")):
        raise CtrsqError(
            f"{override!r} is not of the form key=value. "
            "A value with spaces needs quotes for the shell."
        )
    if key_of(override) in LABEL_KEYS and not re.fullmatch(_FOR_HYDRA, value):
        return f"{key}={_each(value) if sweeping else quoted(value)}"
    if key_of(override) not in PATH_KEYS or value == "null" or not equals:
        return override
    if not value:
        raise CtrsqError(f"{key} is empty: give it a path, or leave it out.")
    return f"{key}={_path_value(value, sweeping)}"


def _path_value(value: str, sweeping: bool) -> str:
    if os.path.lexists(value):
        return quoted(value)
    if (
        value[0] in "'\"" or value[0] + value[-1] == "{}" or "${" in value
    ):  # already written for Hydra
        return value
    if value[0] == "[" and value[-1] == "]":
        return f"[{_each(value[1:-1])}]"
    return _each(value) if sweeping else quoted(value)


def _each(values: str) -> str:
    if values.lstrip().startswith(("'", '"')):
        return values
    items = [item.strip() for item in values.split(",") if item.strip()]
    return ",".join(item if item == "null" else quoted(item) for item in items)
