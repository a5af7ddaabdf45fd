"""Dates in a log, as the time since the first row of their episode."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.tables import Table, is_missing, is_number
from ctrsq.reading.tables.dates import ORDERS, resolve, spell

DAY = 86_400
SECONDS = {
    "second": 1,
    "minute": 60,
    "hour": 3600,
    "day": DAY,
    "week": 7 * DAY,
    "year": 365.25 * DAY,
}


@dataclass(frozen=True)
class DateOptions:
    """The arguments of `read_log` that concern dates."""

    time_unit: str | None
    horizon: float | None
    date_order: str | None

    def __post_init__(self) -> None:
        if self.time_unit is not None:
            checks.choice("time_unit", self.time_unit, [*SECONDS, "episode"])
        if self.date_order is not None:
            checks.choice("date_order", self.date_order, ORDERS)
        if self.horizon is not None or self.time_unit == "episode":
            checks.number("horizon", self.horizon, above=0)

    def applies(self, table: Table, column: int) -> bool:
        """Plain numbers are dates only if a unit is set, or if they lie far past the horizon."""
        cells = table.sample(column, 5)
        dates = [cell for cell in cells if spell(cell, numeric=True)]
        if any(map(is_number, dates)):
            first = pd.to_numeric(dates[0].replace(",", "."), errors="coerce")
            dates = dates if first > 2 * (self.horizon or np.inf) else []
        return self.time_unit is not None or 2 * len(dates) > len(cells)

    def read(self, table: Table, column: int, episode: np.ndarray) -> np.ndarray:
        """In the units of the horizon, NaN where a date is missing."""
        stamps = _read_stamps(table, column, self.date_order)
        elapsed = (stamps - stamps.groupby(episode).transform("min")).dt.total_seconds()
        if self.time_unit in SECONDS:
            return elapsed.to_numpy() / SECONDS[self.time_unit]
        lengths = elapsed.groupby(episode).max()
        if self.time_unit is None:
            lengths[:] = self._common_length(table.name, lengths[lengths > 0])
        return elapsed.to_numpy() / lengths.where(lengths > 0, 1).to_numpy()[episode] * self.horizon

    def _common_length(self, name: str, lengths: pd.Series) -> float:
        """The seconds that stand for the horizon, if most episodes agree on them."""
        advice = (
            f"Set time_unit to the unit of the horizon ({', '.join(SECONDS)}), or to episode if "
            "each episode spans the horizon."
        )
        if self.horizon is None:
            raise CtrsqError(f"{name}: the times are dates. {advice}")
        if lengths.empty:
            return 1
        shortest, longest = (pd.Timedelta(seconds=s) for s in (lengths.min(), lengths.max()))
        if (shorter := (lengths < lengths.max()).sum()) > len(lengths) / 2:
            raise CtrsqError(
                f"{name}: the times are dates, and episodes last from {shortest} to {longest}. "
                + advice
            )
        rest = f" {shorter} shorter episode(s) count as cut off." if shorter else ""
        warn(
            f"{name}: the times are dates. The longest episode lasts {longest}, which was taken "
            f"for the horizon, {self.horizon:g}.{rest} {advice}"
        )
        return lengths.max()


def _read_stamps(table: Table, column: int, order: str | None) -> pd.Series:
    """In UTC if the dates give zones, so that a change of clocks takes no time."""
    text = table.text(column)
    for zone in (None, "UTC"):
        try:  # Arrow reads a long column of ISO dates at once
            return text.cast(pa.timestamp("ns", zone)).to_pandas()
        except pa.ArrowInvalid:
            continue
    encoded = text.combine_chunks().dictionary_encode()
    cells, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()

    def where(code: int) -> str:
        return table.where(int((codes == code).argmax()))

    numeric = all(map(is_number, table.sample(column, 1)))
    spellings = {}
    for code, cell in enumerate(cells):
        if spelling := spell(cell, numeric):
            spellings[code] = spelling
        elif not is_missing(cell):
            hint = " Leave time_unit unset for times that are numbers." if numeric else ""
            raise CtrsqError(f"{where(code)}: the time {cell[:40]!r} is not a date.{hint}")
    dated = list(spellings)
    times = resolve(
        [cells[code] for code in dated],
        list(spellings.values()),
        order,
        lambda i: where(dated[i]),
        lambda *orders: f"Set date_order to {' or '.join(orders)}.",
    ).set_axis(dated)
    if (zoneless := times["utc"].isna()).any() and not zoneless.all():
        raise CtrsqError(f"{where(zoneless.idxmax())}: the time has no zone, but others have one.")
    return times["local" if zoneless.any() else "utc"].reindex(codes).reset_index(drop=True)
