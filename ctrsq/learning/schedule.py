"""When to stop: take full steps until the estimates settle, then ever shorter ones to average."""

from dataclasses import dataclass, field
from itertools import pairwise
from statistics import fmean, stdev

WINDOW = 10  # iterations
PATIENCE = 300  # iterations of full steps, at most
DRIFT = (0.02, 0.003)  # of the budget and the value in a window, as shares of the outcome's spread
CALM = 0.004  # the value's jitter, likewise, above which averaging is drawn out
LONGEST = 120  # the iterations to which it may be
EXACT = 0.03  # a misfit below which the networks have no more to learn
# With a larger misfit the estimates may pause for long while the networks learn, and never rest.
THOROUGH_FULL, THOROUGH_AVERAGING = 70, 50  # iterations, at least
THOROUGH_DRIFT = 10.0  # a factor on DRIFT
FINAL_SHARE = 0.1  # of a full step, when averaging ends


@dataclass
class Schedule:
    """It does not depend on the number of iterations asked for, so a run can be extended."""

    least: int  # iterations of full steps, and as many again of averaging
    plans: list[list[float]] = field(default_factory=list)  # each iteration's budget and value
    turn: int | None = None  # the iteration at which averaging began
    averaging: int = 0  # the iterations that it takes
    settled: bool = False
    stride: float = 1.0  # a factor on the spread of the budgets
    heading: float = 0.0  # the last move of the budget, as a share of the longest allowed
    misfit: float = 0.0  # see Source.misfit; a running mean
    attempt: int = 1
    began: int = 0  # the iteration at which this attempt did

    @property
    def iteration(self) -> int:
        return len(self.plans)

    @property
    def end(self) -> int:
        """The last iteration, as far as it is known."""
        if self.turn is None:
            return max(self.began + self.least, self.iteration + 1) + self.least
        return self.turn + self.averaging

    @property
    def share(self) -> float:
        """Of a full step."""
        if self.turn is None:
            return 1.0
        averaged = (self.iteration - self.turn) / self.averaging
        return FINAL_SHARE ** min(averaged, 1) / max(averaged, 1)

    def again(self) -> "Schedule":
        """The next attempt's, which goes on counting the iterations."""
        return Schedule(self.least, self.plans, attempt=self.attempt + 1, began=self.iteration)

    def adapt_stride(self, heading: float) -> None:
        """Widen the budgets while the search keeps running into the same end of them."""
        pressing = heading * self.heading > 0.9
        self.stride = min(self.stride * 1.3, 20.0) if pressing else max(self.stride * 0.95, 1.0)
        self.heading = heading

    def record(self, budget: float, value: float, spread: float, misfit: float) -> None:
        self.plans.append([budget, value])
        self.misfit = (self.misfit + misfit) / 2
        thorough = self.misfit > EXACT
        least = max(self.least, THOROUGH_FULL if thorough else 2 * WINDOW)
        if self.turn is not None or self.iteration < self.began + least:
            return
        series = list(zip(*self.plans[-2 * WINDOW :], strict=True))
        unit = spread * (THOROUGH_DRIFT if thorough else 1)
        self.settled = all(map(_is_steady, series, (share * unit for share in DRIFT)))
        if self.settled or self.iteration >= self.began + max(PATIENCE, 2 * self.least):
            noise = _jitter(series[1][WINDOW:]) / (CALM * spread)
            drawn_out = THOROUGH_AVERAGING if thorough else round(self.least * noise**0.5)
            self.turn, self.averaging = self.iteration, max(self.least, min(drawn_out, LONGEST))


def _jitter(values: tuple[float, ...]) -> float:
    return stdev(after - before for before, after in pairwise(values))


def _is_steady(values: tuple[float, ...], tolerance: float) -> bool:
    """Whether two windows differ by no more than the tolerance, or than the jitter within them."""
    drift = abs(fmean(values[WINDOW:]) - fmean(values[:WINDOW]))
    return drift <= max(tolerance, _jitter(values[WINDOW:]) / 2)
