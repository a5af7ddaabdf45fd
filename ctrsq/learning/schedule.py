"""Training goes in cycles, each twice as long as the last, until one no longer pays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

LONGEST = 192  # iterations; a cycle so long is the last of its attempt
FULL_RATE = 0.3  # the share of a cycle before its steps begin to shrink to nothing
SURVEY = 0.25, 0.5  # the shares of the first cycle between which wild states give way
WILDNESS = 0.95, 0.15  # before and after that
LATER_RATE = 0.7  # of each cycle, as a share of the last one's
MIDWAY = 0.7  # the share of a cycle from which its last improvement is measured
SETTLING = 0.15  # the share of a cycle, after any survey, in which the units still follow


class Stage(NamedTuple):
    """How an iteration differs from the others."""

    rate: float  # the share of a full step
    wildness: float  # the share of wild states, and of the horizon that a wild plan may last
    survey: bool  # whether J takes on the worth of wild plans that beat the policy
    fluid: bool  # whether the units follow the paths
    window: float = 1.0  # the last share of the horizon, within which paths start


@dataclass
class Schedule:
    """It does not depend on the number of iterations asked for, so a run can be extended."""

    length: int  # of this cycle, in iterations
    iteration: int = 0
    began: int = 0  # the iteration at which this cycle did
    cycle: int = 0
    settled: bool = False  # whether the last whole cycle showed that more would gain little
    attempt: int = 1
    surveys: bool = True  # whether the first cycle begins with a survey
    sweep: int = 1  # the iterations in which paths come to start at time 0

    @property
    def end(self) -> int:
        """The last iteration, as far as it is known."""
        return self.began + self.length

    @property
    def midway(self) -> int:
        return self.began + round(MIDWAY * self.length)

    @property
    def stage(self) -> Stage:
        progress = (self.iteration - self.began) / self.length
        rate = LATER_RATE ** min(self.cycle, 3) * min(1, (1 - progress) / (1 - FULL_RATE))
        left = -progress if self.cycle else SURVEY[1] - progress  # of the survey
        survey = self.surveys and left > 0
        wildness = min(max(survey * left / (SURVEY[1] - SURVEY[0]), WILDNESS[1]), WILDNESS[0])
        window = 1.0 if self.cycle else min((self.iteration - self.began + 1) / self.sweep, 1)
        return Stage(rate, wildness, survey, fluid=left > -SETTLING, window=window)

    def close(self, settled: bool) -> None:
        """End a cycle, and begin another unless it has `settled` or was the last allowed."""
        self.settled = settled
        if not settled and self.length < LONGEST:
            self.extend()

    def after_an_old_one(self, old: dict[str, Any]) -> "Schedule":
        """To go on from a schedule of format 1 or 2. If that had ended, so has this."""
        iteration, attempt = len(old["plans"]), old.get("attempt", 1)
        ended = old["turn"] is not None and iteration >= old["turn"] + old["averaging"]
        began = iteration - ended * self.length
        return Schedule(self.length, iteration, began, 1, ended and old["settled"], attempt)

    def extend(self) -> None:
        self.began, self.cycle = self.iteration, self.cycle + 1
        self.length = max(min(2 * self.length, LONGEST), self.length)
