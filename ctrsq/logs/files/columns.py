"""Find which column of a log holds the episode, the time, each state and action, and the reward."""

import difflib
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.tables import Table
from ctrsq.reading.tables.words import fold

TITLE_ROWS = 200
SYNONYMS = {
    "episode": ["episode_id", "episodes", "ep", "trajectory", "trajectory_id"],
    "t": ["time", "times", "timestamp", "date", "datetime"],
    "reward": ["rewards", "reward_rate", "running_reward"],
    "x": ["x", "state", "states", "obs", "observation"],
    "a": ["a", "action", "actions"],
}


@dataclass(frozen=True)
class Role:
    """A column that a log needs, and the labels that it may have."""

    key: str  # episode, t, x0…, a0… or reward
    labels: list[str | None]  # the first that is found counts, and None goes without the column
    near: list[str]  # folded labels that are taken with a warning


def list_roles(
    sizes: Mapping[str, int],
    names: Mapping[str, Sequence[str] | None],
    columns: Mapping[str, str | None] | None,
) -> list[Role]:
    """`sizes` and `names` have the keys x and a. `columns` overrides any label."""
    roles = [Role(key, [key], list(map(fold, SYNONYMS[key]))) for key in ("episode", "t")]
    for letter, size in sizes.items():
        given = names[letter]
        if given is not None and (isinstance(given, str) or len(given) != size):
            kind = "state" if letter == "x" else "action"
            raise CtrsqError(f"{kind}_names must list {size} name(s), not {given!r}.")
        for i in range(size):
            near = [f"{word}{i}" for word in SYNONYMS[letter]] + SYNONYMS[letter] * (size == 1)
            own = [] if given is None else [str(given[i])]
            roles.append(Role(f"{letter}{i}", [f"{letter}{i}", *own], near + list(map(fold, own))))
    roles.append(Role("reward", ["reward"], list(map(fold, SYNONYMS["reward"]))))
    return roles if columns is None else _mapped(roles, columns)


def _mapped(roles: list[Role], columns: Mapping[str, str | None]) -> list[Role]:
    if not isinstance(columns, Mapping):
        raise CtrsqError(f"columns maps keys to labels, as {{'x0': 'level'}}, unlike {columns!r}.")
    mapped = list(roles)
    for key, label in columns.items():
        found = [i for i, role in enumerate(roles) if role.key == key]
        found = found or [i for i, role in enumerate(roles) if key in role.labels]
        if len(found) != 1:
            known = ", ".join(map(_show, roles))
            raise CtrsqError(f"columns has the key {key!r}, but its keys are {known}.")
        role = roles[found[0]]
        if label is None and role.key != "reward":
            raise CtrsqError(f"columns gives {key} no label, but only reward is optional.")
        mapped[found[0]] = Role(role.key, [None if label is None else str(label)], [])
    return mapped


def find_columns(table: Table, roles: list[Role]) -> tuple[Table, dict[str, int], list[int]]:
    """The table below its header, the position of each role's column, and those of the others."""
    place = table.name
    if not table.header:
        known = [
            {fold(label or role.key) for label in [*role.labels, *role.near]} for role in roles
        ]
        top = [set(map(fold, cells)) for cells in table.cells(0, TITLE_ROWS)]
        matches = [sum(not words.isdisjoint(row) for words in known) for row in top]
        header_at = matches.index(max(matches))
        table, place = table.below(header_at + 1), table.where(header_at)
    header = table.header[-1]

    def refuse(fault: str) -> CtrsqError:
        return CtrsqError(
            f"{place}: the header {fault}. This problem needs {', '.join(map(_show, roles[:-1]))} "
            f"and takes an optional reward; the header is {', '.join(header)[:200]}. "
            "The option columns maps these keys to other labels."
        )

    exact = {role.key: _labelled(header, role) for role in roles}
    taken = {i for positions in exact.values() for i in positions}
    free = [i for i in range(len(header)) if i not in taken]
    found = {
        role.key: exact[role.key] or [i for i in free if fold(header[i]) in role.near]
        for role in roles
    }
    uses = Counter(i for positions in found.values() for i in positions)
    others = [i for i, label in enumerate(header) if i not in uses and not _is_index(label)]
    unused = [header[i] for i in others]
    optional = roles[-1].labels in (["reward"], [None])
    needed = roles[:-1] if optional else roles
    rewardless = not found["reward"] and bool(roles[-1].near)
    faults = {
        "lacks the column {}": [_show(role) for role in needed if not found[role.key]],
        "repeats the column {}": [
            f"{key} (as {' and '.join(header[i] for i in positions)})"
            for key, positions in found.items()
            if len(positions) > 1
        ],
        "has the column {} for two keys": [header[i] for i, count in uses.items() if count > 1],
        "has the extra column {}": [
            label
            for label in unused
            if re.fullmatch(r"(?i)[xa]\d+", label) and label.lower() not in found
        ],
        "has the column {}, which may be the reward misspelt": [
            label for label in unused if rewardless and _resembles_reward(label)
        ],
    }
    for fault, labels in faults.items():
        if labels:
            raise refuse(fault.format(", ".join(labels)))
    positions = {key: own[0] for key, own in found.items() if own}
    if guessed := [f"{header[i]!r} for {key}" for key, i in positions.items() if not exact[key]]:
        rate = " A reward is a rate per unit of time." * bool(
            found["reward"] and not exact["reward"]
        )
        listed = ", ".join(guessed)
        warn(f"{table.name}: took {listed}.{rate} The option columns confirms or changes that.")
    return table, positions, others


def _labelled(header: list[str], role: Role) -> list[int]:
    """Case counts only where it tells two columns apart, as in t and T."""
    for label in filter(None, role.labels):
        alike = [i for i, cell in enumerate(header) if cell.casefold() == label.casefold()]
        if alike:
            return [i for i in alike if header[i] == label] or alike
    return []


def _show(role: Role) -> str:
    others = [label for label in role.labels if label and label != role.key]
    return f"{role.key} ({others[0]})" if others else role.key


def _is_index(label: str) -> bool:
    return label in ("", "Unnamed: 0")


def _resembles_reward(label: str) -> bool:
    return difflib.SequenceMatcher(None, fold(label), "reward").ratio() > 0.82
