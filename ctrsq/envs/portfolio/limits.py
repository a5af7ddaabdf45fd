"""From a user's limits on holdings and on groups of them, by name, to a set of weights."""

import math
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

from ctrsq import checks
from ctrsq.envs.actions import Weights
from ctrsq.envs.groups import GroupedWeights
from ctrsq.errors import CtrsqError

OTHERS = "others"  # the name for every holding that has no limit of its own
SIDES = {"min_weight": -1, "max_weight": 1}

Groups = dict[str, list[str]]


class _Bound(NamedTuple):
    value: float
    causes: list[str]  # the limits that add up to it


def is_named(limits: Any) -> bool:
    return hasattr(limits, "items")  # a mapping or a pandas Series


def checked_groups(groups: Any, holdings: list[str]) -> Groups:
    if groups is None:
        return {}
    if not isinstance(groups, Mapping):
        raise CtrsqError(
            f"groups lists holdings by group, as {{tech:[AAPL,MSFT]}}, not {groups!r}."
        )
    found: Groups = {}
    for key, members in groups.items():
        group, listed = str(key), isinstance(members, list | tuple | set)
        if group in (*holdings, OTHERS):
            raise CtrsqError(f"groups has {group}, but that name is taken. Choose another.")
        found[group] = sorted(set(map(str, members if listed else [members])))
        if not found[group]:
            raise CtrsqError(f"groups.{group} is empty.")
        for name in found[group]:
            require_name(f"groups.{group}", name, holdings)
            if len(homes := [each for each in found if name in found[each]]) > 1:
                raise CtrsqError(f"{name} is in {' and '.join(homes)}, but groups cannot overlap.")
    return found


def by_name(key: str, limits: Any, holdings: list[str], groups: Groups) -> dict[str, float]:
    """The limit of each holding and group that has one, from a number, a list or a mapping."""
    if limits is None:
        return {}
    if not is_named(limits):
        values = getattr(Weights(len(holdings), **{key: limits}), key)
        return dict(zip(holdings, values, strict=True))
    named = {}
    for name, limit in limits.items():
        require_name(key, str(name), [*holdings, *groups, OTHERS])
        named[str(name)] = checks.number(f"{key}.{name}", limit)
    if OTHERS in named and OTHERS not in holdings:
        return dict.fromkeys(holdings, named.pop(OTHERS)) | named
    return named


def limited_weights(
    holdings: list[str], min_weight: Any, max_weight: Any, groups: Groups
) -> Weights:
    size = len(holdings)
    if not (groups or is_named(min_weight) or is_named(max_weight)):
        return Weights(size, min_weight, max_weight)
    low = by_name("min_weight", min_weight, holdings, groups)
    high = by_name("max_weight", max_weight, holdings, groups)
    if idle := [group for group in groups if group not in low | high]:
        raise CtrsqError(
            f"The group {idle[0]} has no limit. Give it one in min_weight or max_weight."
        )
    _refuse_clashes(holdings, groups, {"min_weight": low, "max_weight": high})
    lows, highs = _for_every_holding(holdings, low, high)
    if not groups:
        return Weights(size, lows, highs)
    sums = [
        {"members": list(map(holdings.index, own)), "low": low.get(name), "high": high.get(name)}
        for name, own in groups.items()
    ]
    return GroupedWeights(size, lows, highs, sums)


def require_name(key: str, name: str, known: list[str]) -> None:
    if name not in known:
        close = get_close_matches(name, known, 1)
        hint = f" Did you mean {close[0]}?" if close else ""
        raise CtrsqError(f"{key} names {name}, which is unknown.{hint} Known: {', '.join(known)}.")


def _for_every_holding(
    holdings: list[str], low: dict[str, float], high: dict[str, float]
) -> tuple[list[float], list[float]]:
    """Where a holding has no limit on one side, it gets what the others' limits leave it."""

    def completed(side: dict[str, float], opposite: dict[str, float]) -> list[float]:
        rest = 1 - math.fsum(opposite.get(name, math.nan) for name in holdings)
        return [side.get(name, rest + opposite.get(name, 0.0)) for name in holdings]

    lows, highs = completed(low, high), completed(high, low)
    if any(map(math.isnan, lows + highs)):
        raise CtrsqError(
            "With limits by name, every holding needs a min_weight, but "
            f"{', '.join(name for name in holdings if name not in low)} may be short without "
            f"limit. Set min_weight=0 for long-only, or add {OTHERS}:LIMIT to it."
        )
    lows = [low.get(name, min(pair)) for name, *pair in zip(holdings, lows, highs, strict=True)]
    return lows, list(map(max, lows, highs))


def _refuse_clashes(
    holdings: list[str], groups: Groups, limits: dict[str, dict[str, float]]
) -> None:
    """Each sum's least and most follow from its own limits and its parts'. They must not cross."""

    def bounds(label: str, own: list[_Bound], parts: list[list[_Bound]]) -> list[_Bound]:
        least, most = own
        if parts:
            low, high = (
                _Bound(math.fsum(b.value for b in side), [c for b in side for c in b.causes])
                for side in zip(*parts, strict=True)
            )
            least, most = max(low, least, key=_value), min(high, most, key=_value)
        if least.value > most.value + 1e-9:
            raise CtrsqError(
                f"The limits clash: {label} must be at least {least.value:g}, by {_listed(least)}, "
                f"and at most {most.value:g}, by {_listed(most)}."
            )
        return [least, most]

    def of(name: str) -> list[_Bound]:
        own = []
        for key, sign in SIDES.items():
            limit = limits[key].get(name, sign * math.inf)
            own.append(_Bound(limit, [f"{key}.{name}={limit:g}"] if limit else []))
        return bounds(name, own, [of(member) for member in groups.get(name, [])])

    grouped = {name for members in groups.values() for name in members}
    whole = _Bound(1.0, ["the weights' summing to 1"])
    parts = [of(name) for name in [*groups, *holdings] if name not in grouped]
    bounds("the total", [whole, whole], parts)


def _value(bound: _Bound) -> float:
    return bound.value


def _listed(bound: _Bound) -> str:
    more = f" and {len(bound.causes) - 12} more" if len(bound.causes) > 12 else ""
    return ", ".join(bound.causes[:12]) + more or "limits of 0"


def long_only_otherwise(min_weight: Any) -> Any:
    """In a market, naming some holdings leaves the others long-only."""
    return {OTHERS: 0.0} | min_weight if isinstance(min_weight, dict) else min_weight
