"""From arguments to a composed config, and on to one job or a sweep of them.

A single job is called directly, not through `hydra.main`, which would make a folder and write into
it before the job could refuse bad input or an older run's folder.
"""

import difflib
import re
import secrets
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import cast

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from ctrsq.cli import arguments, configs
from ctrsq.cli.configs import Config
from ctrsq.errors import CtrsqError

_USUAL_FOLDER = "/${now:%Y-%m-%d}/${now:%H-%M-%S}"  # the end of Hydra's defaults


def launch(command: str, summary: str, argv: list[str]) -> int:
    parser = arguments.parser(command, summary)
    options = parser.parse_intermixed_args(argv)
    sweeping = options.multirun or "hydra.mode=MULTIRUN" in options.overrides
    overrides = [arguments.protect_path(each, sweeping) for each in options.overrides]
    with _session(command, options.config_dir) as hydra:
        if options.help:
            print(f"{parser.format_help()}\n{_describe(hydra, options, overrides)}")
            return 0
        if options.cfg:
            with plain_errors():
                hydra.show_cfg(options.config_name, overrides, options.cfg, None, options.resolve)
            return 0
        if not sweeping:
            amend = getattr(import_module(f"ctrsq.cli.{command}"), "amend_overrides", list)
            overrides = amend(overrides)
        config = _compose(hydra, options.config_name, overrides, sweeping)
        if sweeping or config.hydra.mode == RunMode.MULTIRUN:
            from ctrsq.cli.sweep import sweep

            folder = _folder(config.hydra.sweep)
            return sweep(command, hydra, options.config_name, overrides, config, folder)
        HydraConfig.instance().set_config(config)
        import_module(f"ctrsq.cli.{command}").run(plain(config), _folder(config.hydra.run))
        return 0


def given_overrides() -> list[str]:
    """The running job's own `key=value` arguments."""
    return cast(list[str], OmegaConf.to_container(HydraConfig.get().overrides.task))


def chosen_groups() -> list[str]:
    """The config groups from which the running job took a file."""
    return list(HydraConfig.get().runtime.choices)


def plain(config: DictConfig) -> Config:
    """The job's keys as plain data, with interpolations resolved."""
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    with plain_errors():
        return cast(Config, OmegaConf.to_container(job, resolve=True, throw_on_missing=True))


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
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        return f"{group} must be one of {', '.join(error.options)}, not {choice!r}."
    if override := getattr(error, "override", None):
        return f"{override!r} cannot be read as key=value: {text.splitlines()[0]}"
    text = re.split(r"\n\s*(?:Config search path|Search path|full_key|See https)", text)[0]
    if isinstance(error.__cause__, OmegaConfBaseException | YAMLError):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return " ".join(text.split())


@contextmanager
def _session(command: str, config_dir: str | None) -> Iterator[Hydra]:
    version.setbase("1.3")
    search = create_config_search_path(f"file://{configs.FOLDER}")
    if config_dir is not None:
        own = Path(config_dir).expanduser().resolve()
        if not own.is_dir():
            raise CtrsqError(f"--config-dir {config_dir} is not a folder.")
        search.prepend("command-line", f"file://{own}", SearchPathQuery(provider="main"))
    GlobalHydra.instance().clear()
    try:
        yield Hydra.create_main_hydra2(command, search)
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def _compose(hydra: Hydra, name: str, overrides: list[str], sweeping: bool = False) -> DictConfig:
    mode = RunMode.MULTIRUN if sweeping else RunMode.RUN
    try:
        with plain_errors():
            return hydra.compose_config(name, overrides, mode)
    except CtrsqError as error:
        unknown = re.match(r"Could not override '([^']+)'", str(error))
        others = [each for each in overrides if unknown and arguments.key_of(each) != unknown[1]]
        if unknown is None or len(others) == len(overrides):
            raise
        raise CtrsqError(
            _unknown_key(unknown[1], _compose(hydra, name, others, sweeping))
        ) from error


def _unknown_key(key: str, config: DictConfig) -> str:
    group, _, leaf = key.rpartition(".")
    node = OmegaConf.select(config, group, throw_on_resolution_failure=False)
    if not isinstance(node, DictConfig):
        group, node = "", config
    known = [str(name) for name in node if name not in ("hydra", "_target_")]
    close = difflib.get_close_matches(leaf, known, 1)
    hint = f" Did you mean {'.'.join(filter(None, [group, close[0]]))}?" if close else ""
    listed = f"The keys{f' of {group}' * bool(group)} are: {', '.join(known) or 'none'}."
    return f"Unknown key {key}.{hint} {listed}"


def _folder(node: DictConfig) -> Path:
    """Hydra's own names are unique only to the second, so they get a random ending."""
    written = cast(Config, OmegaConf.to_container(node, resolve=False))["dir"]
    ending = f"-{secrets.token_hex(3)}" if str(written).endswith(_USUAL_FOLDER) else ""
    with plain_errors():
        return Path(f"{node.dir}{ending}").expanduser()


def _describe(hydra: Hydra, options: Namespace, overrides: list[str]) -> str:
    """The groups and their choices, then every key with the comment beside it in its file."""
    config = _compose(hydra, options.config_name, overrides)
    chosen = {
        group: choice
        for group, choice in config.hydra.runtime.choices.items()
        if not group.startswith("hydra")
    }
    groups = [str(key) for key in config if key in chosen]
    lines = ["choices:"] if groups else []
    for group in groups:
        lines.append(f"  {group}={'|'.join(hydra.config_loader.get_group_options(group))}")
    lines.append("\nkeys:")
    keys = cast(Config, OmegaConf.to_container(config, resolve=False))
    for key, value in keys.items():
        if key in groups:
            lines += _key_lines(value, f"{key}/{chosen[key]}", f"{key}.")
        elif key != "hydra":
            lines += _key_lines({key: value}, options.config_name)
    return "\n".join(lines).lstrip("\n")


def _key_lines(values: Config, file: str, prefix: str = "") -> list[str]:
    path = configs.FOLDER / f"{file}.yaml"
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    comments = dict(re.findall(r"^\s*(\w+):.*?#\s*(.*)$", text, re.MULTILINE))
    lines = []
    for key, value in values.items():
        if isinstance(value, dict):
            lines += _key_lines(value, file, f"{prefix}{key}.")
        elif key != "_target_":
            shown = "null" if value is None else str(value).replace(", ", ",")
            lines.append(f"  {f'{prefix}{key}={shown}':<33} {comments.get(key, '')}".rstrip())
    return lines
