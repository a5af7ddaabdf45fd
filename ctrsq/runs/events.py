"""What a run knows as it goes, and how it tells those who listen."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ctrsq.envs.contract import has_dynamics
from ctrsq.evaluation.scoring import Score
from ctrsq.learning import Learner
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.references import Reference, find_reference
from ctrsq.runs.job import Job

Row = dict[str, float]  # one iteration's figures, by name


@dataclass
class Run:
    job: Job
    learner: Learner
    log: TrajectoryLog | None  # the whole of `job.data`
    description: dict[str, Any]
    history: list[Row] = field(default_factory=list)  # from iteration 0
    train_seconds: float = 0.0  # the pilot and the iterations; no scoring, and no files
    earlier: dict[str, Any] | None = None  # the best attempt so far, while another is under way

    @property
    def can_simulate(self) -> bool:
        return has_dynamics(self.job.env)

    @cached_property
    def reference(self) -> Reference | None:
        """The optimum under the env's model, for scoring. The learner never sees it."""
        return find_reference(self.job.env, self.job.risk) if self.can_simulate else None


class Listener:
    """Told of each stage of a run, in the first process only. It must leave the learner alone."""

    def started(self, run: Run) -> None:
        """`run.history` holds iteration 0, or all that came before a resume."""

    def stepped(self, run: Run, row: Row) -> None:
        """An iteration has ended."""

    def trained(self, run: Run) -> None:
        """Training has ended, and scoring begins."""

    def retrying(self, run: Run) -> None:
        """The gap estimate was large, so training goes on, and `trained` will be called again."""

    def scored(self, run: Run, scores: dict[str, Score], summary: dict[str, Any]) -> None:
        """`scores` holds each policy's `Score`. The summary is written once this returns."""

    def close(self) -> None:
        """Called last, however the run ends."""
