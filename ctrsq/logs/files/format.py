"""Recorded trajectories on disk: the columns episode, t, x0…, a0… and an optional reward."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.logs.files import mending
from ctrsq.logs.files.records import Records
from ctrsq.storage import atomic

if TYPE_CHECKING:  # Arrow and pandas load only when a log is read or written
    import pandas as pd

    from ctrsq.logs.files.columns import Role
    from ctrsq.logs.files.times import DateOptions
    from ctrsq.reading.tables import Table

LOG_FORMAT = 1


@dataclass(frozen=True, eq=False)
class TrajectoryLog:
    """Episodes laid end to end, each in time order. Episode e is rows starts[e]:starts[e + 1]."""

    starts: np.ndarray  # [E + 1], int64
    t: np.ndarray  # [R]
    x: np.ndarray  # [R, d]
    a: np.ndarray  # [R, m], NaN on each episode's last row
    reward: np.ndarray | None = None  # [R], a rate; it may be NaN on an episode's last row


def read_log(
    source: "str | os.PathLike[str] | pd.DataFrame",
    state_size: int,
    action_size: int,
    *,
    columns: Mapping[str, str | None] | None = None,
    state_names: Sequence[str] | None = None,
    action_names: Sequence[str] | None = None,
    time_unit: str | None = None,
    horizon: float | None = None,
    date_order: str | None = None,
) -> TrajectoryLog:
    """Read and check a log of episodes. The result does not depend on the order of the rows.

    Args:
        source: A CSV, Excel or Parquet file, or a DataFrame.
        state_size: The number d of components of the state.
        action_size: The number m of components of the action.
        columns: The label for any of episode, t, x0…, a0…, reward and the given names.
        state_names: Labels that count where the log has no x0….
        action_names: Labels that count where the log has no a0….
        time_unit: Where times are dates, the unit of the horizon, from "second" to "year", or
            "episode" if each episode spans the horizon.
        horizon: Where times are dates and have no unit, the time at which a whole episode ends.
        date_order: "dmy", "mdy" or "ymd".

    Returns:
        The R rows of E episodes, end to end, as the arrays `t` `[R]`, `x` `[R, d]`, `a` `[R, m]`
            and, if there is one, `reward` `[R]`. Episode e begins at row `starts[e]`.

    Examples:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"episode": 1, "t": [0, 1], "x0": [1.0, 1.2], "a0": [0.5, None]})
        >>> read_log(rows, state_size=1, action_size=1).x.tolist()
        [[1.0], [1.2]]
    """
    from ctrsq.logs.files.columns import list_roles
    from ctrsq.logs.files.times import DateOptions

    sizes, names = {"x": state_size, "a": action_size}, {"x": state_names, "a": action_names}
    roles, clock = list_roles(sizes, names, columns), DateOptions(time_unit, horizon, date_order)
    states = [f"x{i}" for i in range(state_size)]
    actions = [f"a{i}" for i in range(action_size)]
    records = _read_records(source, roles, clock)
    records.require_finite(["t", *states])
    order = np.lexsort((records.numbers["t"], records.episode))
    _refuse_repeated_times(records, order)
    _refuse_backward_time(records, actions)
    records.take(order)
    mending.add_final_states(records, states, actions, horizon, time_unit)
    if unused := list(map(repr, records.others)):
        more = f" and {len(unused) - 20} more" if len(unused) > 20 else ""
        warn(f"{records.name}: these columns are not used: {', '.join(unused[:20])}{more}.")
    _drop_single_rows(records)
    mending.align(records, states, actions)
    last = records.last
    held = [*actions, "reward"] if "reward" in records.numbers else actions
    records.require_finite(held, ~last)
    mending.refuse_strays(records, states, held)

    def gather(names: list[str]) -> np.ndarray:
        return np.stack([records.numbers.pop(name) for name in names], axis=1)

    a = gather(actions)
    if records.stretched and np.isfinite(a[last]).all():
        warn(
            f"{records.name}: every episode ends in a row with an action, and so may lack its last "
            "row. That row was taken for the end, at the horizon. If the episode went on, add a "
            "row with its final state."
        )
    a[last] = np.nan
    starts = np.append(0, np.flatnonzero(last) + 1).astype(np.int64)
    t, reward = records.numbers["t"], records.numbers.get("reward")
    return TrajectoryLog(starts, t, gather(states), a, reward)


def write_log(path: str | os.PathLike[str], log: TrajectoryLog) -> None:
    """Write a new .csv or .parquet file. It appears whole or not at all."""
    import pyarrow as pa
    import pyarrow.csv
    import pyarrow.parquet

    path = Path(path).expanduser()
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise CtrsqError(f"The name of a log ends in .csv or .parquet, unlike {path}.")
    _refuse_to_overwrite(path)
    table = pa.table({k: pa.array(v, mask=np.isnan(v)) for k, v in _named_columns(log).items()})
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as draft, draft.open("wb") as file:
            if path.suffix.lower() == ".csv":
                file.write(f"{','.join(table.column_names)}\n".encode())
                pyarrow.csv.write_csv(table, file, pyarrow.csv.WriteOptions(include_header=False))
            else:
                version = {"ctrsq_log_format": str(LOG_FORMAT)}
                pyarrow.parquet.write_table(table.replace_schema_metadata(version), file)
            _refuse_to_overwrite(path)  # another process may have written it meanwhile
    except OSError as error:
        raise CtrsqError(f"{path} cannot be written: {error}") from error


def _refuse_to_overwrite(path: Path) -> None:
    if os.path.lexists(path):
        raise CtrsqError(f"{path} already exists. Remove it, or choose another name.")


def _named_columns(log: TrajectoryLog) -> dict[str, np.ndarray]:
    episode = np.repeat(np.arange(len(log.starts) - 1), np.diff(log.starts))
    columns = {"episode": episode, "t": log.t}
    columns |= {f"x{i}": column for i, column in enumerate(log.x.T)}
    columns |= {f"a{i}": column for i, column in enumerate(log.a.T)}
    return columns if log.reward is None else columns | {"reward": log.reward}


def _read_records(
    source: "str | os.PathLike[str] | pd.DataFrame", roles: "list[Role]", clock: "DateOptions"
) -> Records:
    import pandas as pd

    from ctrsq.logs.files.columns import find_columns
    from ctrsq.reading.tables import NumberColumn, SizeLimits, read_tables, table_from_frame

    if isinstance(source, str | os.PathLike):
        limits = SizeLimits(megabytes=4000, rows=50_000_000, cells=400_000_000)
        table, *sheets = read_tables(Path(source).expanduser(), limits)
        if sheets:
            warn(f"Only the first sheet was read: {table.name}.")
    elif isinstance(source, pd.DataFrame):
        table = table_from_frame(source, "the DataFrame")
    else:
        raise CtrsqError(f"A log is a path or a DataFrame, not a {type(source).__name__}.")
    table, columns, unused = find_columns(table, roles)
    table = table.keep(table.has_number())  # not comments, footers or repeated headers
    table.refuse_overflow()
    if not len(table):
        raise CtrsqError(f"{table.name} has no rows below its header.")
    episode, ids = _number_episodes(table, columns.pop("episode"))
    remedy = "Save the log without thousands separators, with commas between the columns."
    numbers = {}
    if dated := clock.applies(table, columns["t"]):
        numbers["t"] = clock.read(table, columns.pop("t"), episode)
    for key, column in columns.items():
        numbers[key] = NumberColumn(table, column, table.header[-1][column], remedy).read()
    stretched = dated and clock.time_unit in (None, "episode")
    labels = table.header[-1]
    others = {labels[i]: NumberColumn(table, i, labels[i], remedy) for i in unused}
    places = np.arange(len(table))
    return Records(table.name, table.rows, places, episode, ids, numbers, others, stretched)


def _number_episodes(table: "Table", column: int) -> tuple[np.ndarray, list[str]]:
    """Number the episodes by their ids alone, shorter first, so that 9 precedes 10."""
    encoded = table.text(column).combine_chunks().dictionary_encode()
    ids, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    for blank in {"", "nan", "NaN"}.intersection(ids):
        position = int(np.argmax(codes == ids.index(blank)))
        raise CtrsqError(f"{table.where(position)}: episode is missing.")
    order = sorted(range(len(ids)), key=lambda i: (len(ids[i]), ids[i]))
    return np.argsort(order)[codes], [ids[i] for i in order]


def _refuse_repeated_times(records: Records, order: np.ndarray) -> None:
    t, within = records.numbers["t"], np.diff(records.episode[order]) == 0
    if len(repeats := np.flatnonzero((np.diff(t[order]) == 0) & within)):
        first, second = order[repeats[0] : repeats[0] + 2]
        problem = f"the time stamp t = {t[first]} is repeated from row {records.rows[first]}."
        raise records.error(second, problem)


def _refuse_backward_time(records: Records, actions: list[str]) -> None:
    """A step back is a fault in a file that is otherwise in order. Other files get sorted."""
    t = records.numbers["t"]
    within = np.diff(records.episode) == 0
    if (~within).sum() >= len(records.ids):  # the episodes are mixed
        return
    back = within & (np.diff(t) < 0)
    forward = within & ~back
    ends_in_place = np.isnan(records.numbers[actions[0]][np.append(~within, True)]).all()
    if back.any() and (ends_in_place or forward.sum() > 2 * back.sum()):
        before = int(back.argmax())
        step = f"from t = {t[before]} in row {records.rows[before]} to {t[before + 1]}"
        raise records.error(before + 1, f"time runs backward, {step}.")
    if forward.any() and back.sum() > 10 * forward.sum():
        row = records.rows[forward.argmax() + 1]
        warn(f"{records.name} is in reverse order, but not at row {row}. Check that time stamp.")


def _drop_single_rows(records: Records) -> None:
    single = records.first & records.last
    if single.all():
        raise CtrsqError(f"{records.name} has no transition: every episode has a single row.")
    if single.any():
        warn(
            f"{records.name}: {single.sum()} episode(s) of a single row were left out, "
            f"the first at row {records.rows[single].min()}."
        )
        records.take(~single)
