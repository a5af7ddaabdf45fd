"""What an env declares about the components of its states and actions."""

from dataclasses import dataclass, fields, replace
from typing import Any

from ctrsq import checks
from ctrsq.envs.actions import ActionSet
from ctrsq.envs.limits import Limits, StateLimits
from ctrsq.errors import CtrsqError


@dataclass(frozen=True)
class Schema:
    """Plain data, so that a stored policy can carry it. None is for what was not declared."""

    noises: int | None = None  # the columns of the z that `next_state` takes
    held: list[int | None] | None = None  # for each action, the state that holds its present level
    limits: StateLimits | None = None
    state_names: list[str] | None = None
    action_names: list[str] | None = None

    @classmethod
    def checked(cls, x0: list[float], actions: ActionSet, given: "Schema") -> "Schema":
        """`given`, which holds a user's arguments, as lists that fit the states and actions."""
        noises, limits = given.noises, given.limits
        if noises is not None:
            noises = checks.count("noises", noises, least=0, most=checks.MAX_DIMENSION)
        if limits is not None:
            if not isinstance(limits, StateLimits):
                raise CtrsqError(f"limits must be a ctrsq.Limits, not {limits!r}.")
            limits.check(x0, actions)
        return cls(
            noises,
            _held(given.held, len(x0), actions.size),
            limits,
            _names("state", given.state_names, len(x0)),
            _names("action", given.action_names, actions.size),
        )

    def state_labels(self, size: int) -> list[str]:
        return _labels(self.state_names, "x", size)

    def action_labels(self, size: int) -> list[str]:
        return _labels(self.action_names, "a", size)

    def to_data(self) -> dict[str, Any]:
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        return data | {"limits": self.limits and self.limits.spec()}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Schema":
        limits = data.get("limits")
        if limits and "kind" not in limits:  # earlier files hold a Limits' arguments alone
            limits = {"kind": Limits.__name__, "arguments": limits}
        return replace(cls(**data), limits=StateLimits.from_spec(limits) if limits else None)


def _labels(names: list[str] | None, letter: str, size: int) -> list[str]:
    """A subclass may have widened the state or the action after these names were given."""
    return names if names and len(names) == size else [f"{letter}{i}" for i in range(size)]


def _one_each(name: str, value: Any, size: int, of: str) -> list[Any]:
    entries = checks.entries(name, value)
    if len(entries) != size:
        raise CtrsqError(
            f"{name} must have one entry for each of the {size} components of the {of}, "
            f"but it has {len(entries)}."
        )
    given = [entry for entry in entries if entry is not None]
    if any(given.count(entry) > 1 for entry in given):
        raise CtrsqError(f"{name} has the same entry twice: {entries}.")
    return entries


def _held(value: Any, states: int, actions: int) -> list[int | None] | None:
    if value is None:
        return None
    indices = _one_each("held", value, actions, "action")
    for index in indices:
        if index is not None and (isinstance(index, bool) or index not in range(states)):
            raise CtrsqError(
                f"Each of held must be None or the index of a state, from 0 to {states - 1}, "
                f"not {index!r}."
            )
    held = [None if index is None else int(index) for index in indices]
    return None if held.count(None) == actions else held


def _names(of: str, value: Any, size: int) -> list[str] | None:
    if value is None:
        return None
    names = _one_each(f"{of}_names", value, size, of)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise CtrsqError(f"Each of {of}_names must be some text, not {names}.")
    return [str(name) for name in names]
