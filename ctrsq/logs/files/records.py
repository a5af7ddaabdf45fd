"""A log's columns while they are checked, with the row of the file that each entry came from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctrsq.errors import CtrsqError

if TYPE_CHECKING:
    from ctrsq.reading.tables import NumberColumn


@dataclass
class Records:
    name: str
    rows: np.ndarray  # as messages count them
    places: np.ndarray  # positions in the columns of `others`
    episode: np.ndarray  # positions in `ids`
    ids: list[str]
    numbers: dict[str, np.ndarray]
    others: "dict[str, NumberColumn]"  # the columns that have no role, by label
    stretched: bool  # whether the times are dates, scaled so that the last is the horizon

    @property
    def first(self) -> np.ndarray:
        """Once the rows are sorted, which of them begin an episode."""
        return np.diff(self.episode, prepend=-1) != 0

    @property
    def last(self) -> np.ndarray:
        return np.diff(self.episode, append=-1) != 0

    def take(self, chosen: np.ndarray) -> None:
        self.rows, self.places = self.rows[chosen], self.places[chosen]
        self.episode = self.episode[chosen]
        for key, values in self.numbers.items():  # one at a time, to spare memory
            self.numbers[key] = values[chosen]

    def where(self, position: int) -> str:
        return (
            f"{self.name}, row {self.rows[position]} (episode {self.ids[self.episode[position]]})"
        )

    def error(self, position: int, problem: str) -> CtrsqError:
        return CtrsqError(f"{self.where(position)}: {problem}")

    def require_finite(self, names: list[str], among: np.ndarray | bool = True) -> None:
        for name in names:
            values = self.numbers[name]
            if len(bad := np.flatnonzero(~np.isfinite(values) & among)):
                fault = "missing or NaN" if np.isnan(values[bad[0]]) else "infinite"
                rule = "" if among is True else " Only an episode's last row may go without it."
                raise self.error(bad[0], f"{name} is {fault}.{rule}")
