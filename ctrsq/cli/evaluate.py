"""ctrsq evaluate"""

from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser

import ctrsq.market.env  # noqa: F401 (a stored env may be a market)
from ctrsq import storage
from ctrsq.cli import configs
from ctrsq.cli.arguments import key_of
from ctrsq.cli.configs import Config, build
from ctrsq.cli.launch import given_overrides
from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.market.env import Market
from ctrsq.models import Policy
from ctrsq.reports import page, wording
from ctrsq.reports.terminal import print_table, say
from ctrsq.risk import RiskMeasure
from ctrsq.runs import folder as files
from ctrsq.runs.job import Job
from ctrsq.runs.stress import stress
from ctrsq.specs import Spec

GROUPS: dict[str, tuple[str, type[Env | RiskMeasure]]] = {
    "env": ("env", Env),
    "oce": ("risk", RiskMeasure),
}  # for each config group, its key in a policy file and its base class


def amend_overrides(overrides: list[str]) -> list[str]:
    """Choose the run's own env and measure, so that their keys exist."""
    given = {key_of(override): override for override in overrides}
    if "run" not in given:
        return overrides
    value = OverridesParser.create().parse_override(given["run"]).value()
    run = str(getattr(value, "text", value))
    changed = {key.partition(".")[0] for key in given} & GROUPS.keys() - given.keys()
    return [_stored_choice(run, group) for group in sorted(changed)] + overrides


def run(config: Config, folder: Path) -> float | None:
    source, overrides = str(config["run"]), given_overrides()
    stored = files.read_policy_file(source)
    env, risk = (_choose(group, config, stored, overrides) for group in GROUPS)
    job = Job(env, risk, seed=config["seed"], eval_paths=config["eval_paths"])
    files.refuse_used(folder)
    figures = stress(job, Policy.from_data(stored["policy"]))
    changes = [each for each in overrides if "." in key_of(each) and each.startswith(tuple(GROUPS))]
    title = f"{source} on {type(env).__name__} under {risk!r}"
    notes = [f"Changed: {' '.join(changes)}."] * bool(changes) + wording.score_notes(figures)
    if (files.read_summary(files.locate(source)) or {}).get("log"):
        notes.insert(0, wording.MODEL_ONLY)
    rows = wording.score_rows(figures)
    with files.claim(folder, new=True):
        about = {"run": source, "env": type(env).__name__, "risk": repr(risk), "changes": changes}
        files.write_json(folder / files.SUMMARY, about | figures)
        parts = [page.table(wording.SCORE_COLUMNS, rows), *map(page.paragraph, notes)]
        page.write_page(folder / files.REPORT, title, parts)
    say(title, "bold")
    print_table(wording.SCORE_COLUMNS, rows)
    say("\n".join([*notes, f"Written to {folder}"]))
    return figures["objective"]


def _choose(group: str, config: Config, stored: Config, overrides: list[str]) -> Any:
    """The run's own object with the keys given, or the one that the command line chose instead."""
    (key, base), run = GROUPS[group], str(config["run"])
    paths = [path for path in (key_of(each).split(".") for each in overrides) if path[0] == group]
    node = _stored_node(run, group)
    if _is_shipped(node) and node["_target_"] == config[group].get("_target_"):
        if changed := {path[1]: config[group][path[1]] for path in paths if path[1:]}:
            return _restated_market(stored[key], changed) or build({group: node | changed}, group)
    elif [group] in paths:
        return build(config, group)
    elif paths or "." in stored[key]["kind"] or stored[key]["arguments"] is None:
        raise CtrsqError(f"To change this run's {group}, add {_stored_choice(run, group)}.")
    return base.from_spec(stored[key])


def _restated_market(spec: Spec, changed: Config) -> Market | None:
    """A market as it was estimated, with new parameters. Other keys need its price file again."""
    arguments = spec["arguments"]
    if "assets" not in arguments or not set(changed) <= set(arguments) - {"assets"}:
        return None
    regridded = "blocks" in arguments and {"steps", "horizon"} & set(changed)
    if regridded or not isinstance(changed.get("mu", []), list):
        return None
    return Market.from_spec(spec | {"arguments": arguments | changed})


def _stored_node(run: str, group: str) -> Config:
    """The group as the run's config had it."""
    checkpoint = files.locate(run) / files.CHECKPOINT
    config = storage.read(checkpoint, "checkpoint")["config"] if checkpoint.is_file() else None
    if config is None:  # the run began in Python
        spec = files.read_policy_file(run)[GROUPS[group][0]]
        config = {group: {"_target_": f"ctrsq.{spec['kind']}", **(spec["arguments"] or {})}}
    return config[group]


def _stored_choice(run: str, group: str) -> str:
    node = _stored_node(run, group)
    if not _is_shipped(node):
        raise CtrsqError(
            f"This run's {group}, {node['_target_'].removeprefix('ctrsq.')}, has no config in "
            f"ctrsq, and nothing a run folder names is imported. Add {group}=NAME, and for a class "
            "of your own --config-dir DIR."
        )
    return configs.shipped_choices()[node["_target_"]]


def _is_shipped(node: Config) -> bool:
    return set(configs.targets(node)) <= set(configs.shipped_choices())
