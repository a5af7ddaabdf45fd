"""A command's help, as a template for Hydra. It keeps the comments that Hydra's own would drop."""

import re
from typing import cast

from omegaconf import DictConfig, OmegaConf

from ctrsq.cli import composition, configs
from ctrsq.cli.configs import Config

_FLAGS = """\
  -m, --multirun           sweep over comma-separated values
  -cd, --config-dir DIR    your own configs, such as DIR/env/mine.yaml
  -cn, --config-name NAME  your own top-level config
  -c, --cfg job            print the config, and do not run
  --hydra-help             Hydra's other flags and its own config groups"""


def template(command: str, summary: str, config: DictConfig, resolve: bool) -> str:
    """The groups and their choices, then every key with the comment beside it in its file."""
    chosen, options = config.hydra.runtime.choices, composition.loader().get_group_options
    job = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    choices, lines = [], []
    for key, value in cast(Config, OmegaConf.to_container(job, resolve=resolve)).items():
        if key in chosen and isinstance(value, dict):
            choices.append(f"  {key}={'|'.join(options(key))}")
            lines += _key_lines(value, f"{key}/{chosen[key]}", f"{key}.")
        else:
            lines += _key_lines({key: value}, command)
    sections = {"flags": _FLAGS, "choices": "\n".join(choices), "keys": "\n".join(lines)}
    parts = [f"usage: ctrsq {command} [key=value ...] [flags]", summary]
    parts += [f"{title}:\n{body}" for title, body in sections.items() if body]
    return "\n\n".join(parts).replace("$", "$$")


def _key_lines(values: Config, file: str, prefix: str = "") -> list[str]:
    path = configs.FOLDER / f"{file}.yaml"
    text = path.read_text(encoding="utf-8") if path.is_file() else ""
    comments = dict(re.findall(r"^\s*(\w+):.*?#\s*(.*)$", text, re.MULTILINE))
    lines = []
    for key, value in values.items():
        if isinstance(value, dict):
            lines += _key_lines(value, file, f"{prefix}{key}.")
        elif key != "_target_":
            setting = f"{prefix}{key}={configs.as_typed(value)}"
            lines.append(f"  {setting:<33} {comments.get(key, '')}".rstrip())
    return lines
