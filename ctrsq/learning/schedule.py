"""When to stop: take full steps until the estimates settle, then ever shorter ones to average."""

from dataclasses import dataclass, field
from statistics import fmean, stdev

WINDOW = 10  # iterations
PATIENCE = 300  # iterations of full steps, at most
DRIFT = (0.02, 0.003)  # of the budget and the value in a window, as shares of the outcome's spread
FINAL_SHARE = 0.1  # of a full step, when averaging ends


@dataclass
class Schedule:
    """It does not depend on the number of iterations asked for, so a run can be extended."""

    least: int  # iterations of full steps, and as many again of averaging
    plans: list[list[float]] = field(default_factory=list)  # each iteration's budget and value
    turn: int | None = None  # the iteration at which averaging began
    settled: bool = False

    @property
    def iteration(self) -> int:
        return len(self.plans)

    @property
    def end(self) -> int:
        """The last iteration, as far as it is known."""
        turn = max(self.least, self.iteration + 1) if self.turn is None else self.turn
        return turn + self.least

    @property
    def share(self) -> float:
        """Of a full step."""
        if self.turn is None:
            return 1.0
        averaged = (self.iteration - self.turn) / self.least
        return FINAL_SHARE ** min(averaged, 1) / max(averaged, 1)

    def record(self, budget: float, value: float, spread: float) -> None:
        self.plans.append([budget, value])
        if self.turn is None and self.iteration >= max(self.least, 2 * WINDOW):
            series = zip(*self.plans[-2 * WINDOW :], strict=True)
            self.settled = all(
                _is_steady(values, drift * spread)
                for values, drift in zip(series, DRIFT, strict=True)
            )
            if self.settled or self.iteration >= max(PATIENCE, 2 * self.least):
                self.turn = self.iteration


def _is_steady(values: tuple[float, ...], tolerance: float) -> bool:
    """Whether two windows differ by no more than the tolerance, or than the jitter within them."""
    jitter = stdev(after - before for before, after in zip(values, values[1:], strict=False))
    return abs(fmean(values[WINDOW:]) - fmean(values[:WINDOW])) <= max(tolerance, jitter / 2)
