"""ctrsq act"""

import json
from pathlib import Path
from typing import Any

from ctrsq import checks, storage
from ctrsq.allocation.withdrawal import is_retirement, whole_year
from ctrsq.cli.configs import Config, stored_policy, unknown_key
from ctrsq.errors import CtrsqError, warn
from ctrsq.reports.terminal import print_table, say
from ctrsq.runs.asking import action_at, state_names
from ctrsq.runs.folder import read_policy_file


def run(config: Config, folder: Path) -> None:
    """Only the action goes to stdout, and nothing is written."""
    checks.choice("format", config["format"], ["table", "json"])
    stored = read_policy_file(str(config["run"]))
    policy, holdings = stored_policy(config, stored), stored.get("holdings")
    problem, schema = policy.problem, policy.problem.schema
    names = state_names(policy, holdings)
    t, y = checks.number("t", config["t"]), checks.number("y", config["y"])
    if is_retirement(policy):
        whole_year(policy, t)
    start = dict(zip(names, problem.x0, strict=True))
    given = _components(config["state"], names)
    state = start | given
    x = list(state.values())
    chosen = action_at(policy, t, x, y)
    if t > 0 and (
        missing := [f"state.{name}={start[name]:g}" for name in names if name not in given]
    ):
        warn(f"What was not given is taken as at the start: {', '.join(missing)}.")
    policy.warn_if_uncovered(t, [x], y, names=names)
    labels = schema.action_names or holdings or schema.action_labels(len(chosen))
    action = dict(zip(labels, chosen, strict=True))
    held = zip(action, schema.held or [], strict=False)
    trade = {name: action[name] - x[index] for name, index in held if index is not None}
    if problem.actions.sums:  # restoring the sum of the weights moves each by a rounding error
        trade = {name: size if abs(size) > 1e-6 else 0.0 for name, size in trade.items()}
    if config["format"] == "json":
        answer = {"t": t, "y": y, "state": state, "action": action, "trade": trade}
        print(json.dumps({"format_version": storage.FORMAT_VERSION} | answer, indent=2))
    else:
        _print({"t": t} | state | ({"y": y} if y else {}), action, trade)


def _components(given: Any, names: list[str]) -> dict[str, float]:
    if given is None:
        return {}
    if isinstance(given, list) and len(given) == len(names):
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, dict):
        raise CtrsqError(
            f"Give the state by name, as in state.{names[0]}=1, or as a list of all of "
            f"{', '.join(names)}, not as {given!r}."
        )
    if unknown := [name for name in given if name not in names]:
        raise CtrsqError(unknown_key(f"state.{unknown[0]}", names, "state"))
    return {name: checks.number(f"state.{name}", value) for name, value in given.items()}


def _print(point: dict[str, float], action: dict[str, float], trade: dict[str, float]) -> None:
    say("At " + ", ".join(f"{name} = {value:.10g}" for name, value in point.items()))
    rows = [[name, f"{value:z.6g}"] for name, value in action.items()]
    if trade:
        changes = {name: f"{size:+.6g}" if size else "no trade" for name, size in trade.items()}
        rows = [[*row, changes.get(row[0], "")] for row in rows]
    print_table(["action", "value", "buy (+) or sell (-)"][: len(rows[0])], rows)
