"""Logs that keep another convention, or hold a stray number. Each is told by its numbers."""

from contextlib import suppress

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.logs.files.records import Records

# These stand for a missing value, with either sign.
CODES = [99, 99.9, 99.99, 888, 999, 999.9, 999.99, 8888, 9999, 32767, 32768, 65535, 99999, 999999]
EVIDENCE = 50.0  # a χ² beyond its degrees of freedom that is no chance, even with fat tails
FAR = 10.0  # times the range of the other values
MOST_CELLS = 1_000_000  # of a regression


def add_final_states(
    records: Records, states: list[str], actions: list[str], horizon: float | None, unit: str | None
) -> None:
    """If each row also holds the next state, end each episode with a row of its own for that."""
    numbers, first, last = records.numbers, records.first, records.last
    if not records.others or last.all() or np.isnan(numbers[actions[0]][last]).any():
        return
    others = {}
    for label, column in records.others.items():
        with suppress(CtrsqError):
            others[label] = column.converted[0][records.places]

    def matching(values: np.ndarray) -> str | None:
        """The column that holds `values` [R − 1] within the episodes, but for a few slips."""
        values = values[~last[:-1]]
        moves = np.abs(np.diff(values, prepend=values[0]))
        for label, column in others.items():
            fits = np.isclose(column[~last], values, 1e-5, 1e-9 + 0.01 * np.median(moves))
            if (~fits).sum() <= 0.02 * (moves > 1e-9).sum() and np.isfinite(column[last]).all():
                return label
        return None

    found = {key: match for key in states if (match := matching(numbers[key][1:]))}
    if len(found) < len(states):
        return
    t, steps = numbers["t"], np.diff(numbers["t"])
    inner, ends = steps[~last[:-1]], {key: others[label][last] for key, label in found.items()}
    if timing := matching(t[1:]):
        ends["t"] = others[timing][last]
    elif timing := matching(steps):
        ends["t"] = t[last] + others[timing][last]
    elif np.allclose(inner, np.median(inner), 0.15):  # which allows for rounding, and for months
        counts = np.flatnonzero(last) - np.flatnonzero(first)
        own = (t[last] - t[first]) / counts.clip(min=1)
        ends["t"] = t[last] + np.where(counts, own, inner.mean())
    else:
        raise CtrsqError(
            f"{records.name} has the next state in each row, but its steps differ in length, so "
            "the last one's is unknown. Add a column with the next time."
        )
    if records.stretched:  # so far, as if the last rows were at the horizon
        scale = horizon / (ends["t"] if unit else np.full_like(ends["t"], ends["t"].max()))
        t *= scale[first.cumsum() - 1]
        ends["t"] = ends["t"] * scale
    if horizon is not None:
        ends["t"] = np.where(np.abs(ends["t"] - horizon) < 0.1 * inner.min(), horizon, ends["t"])
    records.take(np.repeat(np.arange(len(t)), 1 + last))
    for key, values in numbers.items():
        values[records.last] = ends.get(key, np.nan)
    used = {timing, *found.values()}
    records.others = {label: own for label, own in records.others.items() if label not in used}


def align(records: Records, states: list[str], actions: list[str]) -> None:
    """Move up the actions or the rewards, if each row has those that led to it.

    A next action may follow from the next state, so it explains a move under any feedback. But
    only a late one still tells of the move when that state is known.
    """
    numbers, first, last = records.numbers, records.first, records.last
    ending = [key for key in numbers if np.isfinite(numbers[key][last]).all()]
    if not {actions[0], "reward"} & set(ending):
        return
    rows = np.flatnonzero(~first & ~last)
    rows = rows[:: 1 + len(rows) * (1 + len(states) + len(actions)) * 10 // MOST_CELLS]

    def at(keys: list[str], offset: int = 0) -> np.ndarray:
        return np.stack([numbers[key][rows + offset] for key in keys], axis=1)

    def shift(keys: list[str], what: str) -> None:
        for key in keys:
            numbers[key] = np.where(last, np.nan, np.roll(numbers[key], -1))
        warn(
            f"{records.name}: each row seems to hold the {what} that led to it, so those were "
            f"moved up a row. If they were right, leave them blank in each episode's last row."
        )

    late = False
    if set(actions) <= set(ending):
        x, after, a, following = at(states), at(states, 1), at(actions), at(actions, 1)
        t, move = at(["t"]), after - x
        own = _evidence([move, np.abs(move)], [a], [t, x, following])
        nexts = _evidence([following], [move], [t, after, a])
        starts = np.stack([numbers[key][first] for key in actions])
        blank = np.isnan(starts).all()
        unset = blank or (first.sum() > 1 and (starts == starts[:, :1]).all())
        late = blank or nexts > max(EVIDENCE, 10 * own)
        if late and not unset:
            raise CtrsqError(
                f"{records.name}: the next row's action explains each move, and the row's own does "
                "not. If each row holds the action that led to it, move the actions up a row. If "
                "they are right, leave them blank in each episode's last row."
            )
        if late:
            shift(actions, "actions")
        elif own < EVIDENCE and first.sum() > 10 and not starts.any():
            warn(f"{records.name}: every episode's first action is 0. Are the actions a row late?")
    if "reward" in ending:
        step, rewards = [*states, *actions], numbers["reward"]
        own = _evidence([at(["reward"])], [at(step)], [at(["t"]), at(step, -1)])
        nexts = _evidence([at(["reward"], 1)], [at(step)], [at(["t"]), at(step, 1)])
        shown = nexts > max(EVIDENCE, 10 * own)
        unset = not np.nan_to_num(rewards[first]).any() and rewards[last].any()
        if unset and (shown or (late and own < max(EVIDENCE, 10 * nexts))):
            shift(["reward"], "rewards")
        elif shown:
            warn(f"{records.name}: each reward follows from the row before. Are they a row late?")


def _evidence(
    targets: list[np.ndarray], causes: list[np.ndarray], known: list[np.ndarray]
) -> float:
    """The most that `causes` add to `known` in explaining a target, as a χ² less its mean."""
    y, extra, base = map(np.hstack, (targets, causes, known))
    if len(y) < 20 * (extra.shape[1] + base.shape[1]):
        return 0.0

    def tamed(columns: np.ndarray) -> np.ndarray:
        columns = np.nan_to_num(columns)
        columns = columns.clip(*np.quantile(columns, [0.005, 0.995], axis=0))
        return (columns - columns.mean(0)) / (columns.std(0) + 1e-300)

    def unexplained(columns: np.ndarray) -> np.ndarray:
        terms = np.hstack([np.ones_like(columns[:, :1]), columns, columns**2])
        return np.square(y - terms @ np.linalg.lstsq(terms, y, rcond=1e-8)[0]).mean(0) + 1e-4

    y, extra, base = map(tamed, (y, extra, base))
    ratios = unexplained(base) / unexplained(np.hstack([base, extra]))
    return float(len(y) * np.log(ratios.max()) - 2 * extra.shape[1])


def refuse_strays(records: Records, states: list[str], held: list[str]) -> None:
    """Refuse a code for a missing value, and a state that leaps far away and straight back."""
    first, last = records.first, records.last
    for key in [*states, *held]:
        values = (
            records.numbers[key] if key in states else np.where(last, np.nan, records.numbers[key])
        )
        coded = np.isin(np.abs(values), CODES)
        usual = values[~coded & (values > np.nanmin(values)) & (values < np.nanmax(values))]
        if len(usual) < 50:
            continue
        low, lower, upper, high = np.quantile(usual, [0.002, 0.05, 0.95, 0.998])
        if low == high:
            continue
        beyond = np.maximum(low - values, values - high) / (high - low)
        far = (beyond > FAR) & (high - low < 5 * (upper - lower))  # unless the tails are fat
        alone = ~first & ~last & (np.roll(beyond, 1) < 1) & (np.roll(beyond, -1) < 1)
        stray = (coded & (beyond > 0.5)) | (far & (beyond > FAR**2) & alone & (key in states))
        if stray.any() or far.any():
            at = int((stray if stray.any() else far).argmax())
            fault = (
                f"{key} is {values[at]:g}, but nearly all others lie from {low:.4g} to {high:.4g}."
            )
            if stray.any():
                raise records.error(
                    at,
                    f"{fault} {stray.sum()} such cell(s) look like slips or codes for a missing "
                    "value. Mend each, or remove its episode's rows from there on."
                    + " If it is meant, change its last digit."
                    * bool(coded[at]),
                )
            warn(f"{records.where(at)}: {fault} Check it, since it may rule the policy.")
