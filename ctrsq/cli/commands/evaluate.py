"""ctrsq evaluate"""

from functools import partial
from pathlib import Path
from typing import Any

import ctrsq.market.env  # noqa: F401 (a stored env may be a market)
from ctrsq import storage
from ctrsq.cli import composition, configs, keys
from ctrsq.cli.configs import Config, build
from ctrsq.cli.job import given
from ctrsq.envs import Env
from ctrsq.envs.portfolio.limits import long_only_otherwise
from ctrsq.envs.units import check_units
from ctrsq.errors import CtrsqError
from ctrsq.market.env import Market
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
BY_NAME = ("min_weight", "max_weight", "groups")  # changing one entry keeps the run's others


def implied_choices(name: str, overrides: list[str]) -> list[str]:
    """The run's own env and measure, so that their keys exist."""
    if (run := composition.typed_value("run", overrides)) is None:
        return []
    asked = keys.given(name, overrides)
    changed = {key[0] for key in asked.typed} & GROUPS.keys() - asked.choices.keys()
    return [_stored_choice(run, group) for group in sorted(changed)]


def run(config: Config, folder: Path) -> float | None:
    source = str(config["run"])
    stored = files.read_policy_file(source)
    chosen = map(partial(_choose, config, stored, given()), GROUPS)
    (env, env_changes), (risk, risk_changes) = chosen
    job = Job(env, risk, seed=config["seed"], eval_paths=config["eval_paths"])
    files.refuse_used(folder)
    weights = None if risk_changes else stored["value"]
    figures = stress(job, configs.stored_policy(config, stored), weights)
    changes = env_changes + risk_changes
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


def _choose(config: Config, stored: Config, asked: keys.Given, group: str) -> tuple[Any, list[str]]:
    """The object to score with, and the changes that the user made to the run's own.

    Naming the shipped choice that the run used only says whose keys are meant. Any other choice,
    and any `_target_` of the user's, describes the whole object.
    """
    (key, base), run = GROUPS[group], str(config["run"])
    node, composed, names = _stored_node(run, group), config[group], asked.under(group)
    if not isinstance(composed, dict):
        raise CtrsqError(f"{group} must be a choice or a set of keys, not {composed!r}.")
    own = configs.shipped_choices()[node["_target_"]] if _is_shipped(node) else None
    choice = f"{group}={asked.choices[group]}" if group in asked.choices else own
    changes = [choice] if choice and choice != own else []
    whole = bool(changes) or "_target_" in names
    for name in () if whole else BY_NAME:
        if isinstance(node.get(name), dict) and isinstance(composed.get(name), dict):
            composed = composed | {name: node[name] | composed[name]}
    changes += [
        f"{group}.{name}={configs.as_typed(composed[name])}"
        if name in composed
        else f"~{group}.{name}"
        for name in names
        if name != "_target_"
    ]
    if whole:
        return build(config, group), changes
    if own and names:
        changed = {name: composed[name] for name in names if name in composed}
        kept = {name: value for name, value in node.items() if name not in names}
        market = _restated_market(stored[key], changed) if len(changed) == len(names) else None
        return market or build({group: kept | changed}, group), changes
    if not own and (names or "." in stored[key]["kind"] or stored[key]["arguments"] is None):
        _stored_choice(run, group)  # it words the refusal
    return base.from_spec(stored[key]), changes


def _restated_market(spec: Spec, changed: Config) -> Market | None:
    """A market as it was estimated, with new parameters. Other keys need its price file again."""
    arguments = spec["arguments"]
    if "period" not in arguments or not set(changed) <= set(arguments) - {"assets"}:
        return None
    regridded = "blocks" in arguments and {"steps", "horizon"} & set(changed)
    if regridded or not isinstance(changed.get("mu", []), list):
        return None
    check_units(changed)
    if isinstance(low := changed.get("min_weight"), dict):
        changed = changed | {"min_weight": long_only_otherwise(low)}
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
