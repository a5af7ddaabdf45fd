"""The training loop. It emits events, and knows none of those who listen."""

import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from ctrsq.envs import Env
from ctrsq.errors import warn
from ctrsq.evaluation.scoring import Score
from ctrsq.learning import Diverged, ranks
from ctrsq.logs.summary import warn_of_still_actions
from ctrsq.models import Policy
from ctrsq.risk import RiskMeasure
from ctrsq.runs import checkpoints, retries
from ctrsq.runs import folder as files
from ctrsq.runs.events import Listener, Row, Run
from ctrsq.runs.job import Job
from ctrsq.runs.monitor import Monitor
from ctrsq.runs.process import StopRequest, isolated, on_first_rank
from ctrsq.runs.summary import summarize
from ctrsq.storage import Summary


@dataclass(frozen=True)
class Result:
    """What `train` returns.

    Attributes:
        policy: The trained policy.
        summary: Its scores and the verdict, as in the run folder's `summary.json`.
        folder: The run folder, or None if nothing was written.
    """

    policy: Policy
    summary: Summary = field(repr=False)
    folder: Path | None
    _value_function: tuple[dict, Env, RiskMeasure] = field(repr=False)  # for replanning


def run_job(
    job: Job,
    folder: Path | None = None,
    *,
    resume: bool = False,
    listeners: Sequence[Listener] = (),
) -> Result:
    """Train and score. Bad input is refused before `folder` is made."""
    with isolated(job.threads, job.seed), ExitStack() as stack:
        if folder is not None and not resume:
            on_first_rank(lambda: files.refuse_used(folder))
        run = _prepare(job)
        summary = _take_over(run, folder, resume, stack) if folder is not None else None
        if summary is None:
            loop = _Loop(run, folder, listeners if ranks.rank() == 0 else ())
            for listener in loop.listeners:
                stack.callback(listener.close)
            summary = loop.complete()
    if not summary["converged"]:
        warn(f"The run has not converged. {' '.join(summary['doubts'])}")
    value_function = run.learner.value.state_dict(), job.env, job.risk
    return Result(run.learner.policy(), summary, folder, value_function)


def _prepare(job: Job) -> Run:
    log = job.read_log()
    began = time.perf_counter()
    learner = job.learner(log)
    seconds = time.perf_counter() - began
    if log is not None:
        warn_of_still_actions(job.env, log)
    return Run(job, learner, log, job.describe(learner, log), train_seconds=seconds)


def _take_over(run: Run, folder: Path, resume: bool, stack: ExitStack) -> Summary | None:
    """Claim the folder and load what it holds. A run with nothing left to do gives its summary."""
    on_first_rank(lambda: stack.enter_context(files.claim(folder, new=not resume)))
    if not resume:
        return None
    checkpoints.restore(run, on_first_rank(lambda: files.read_checkpoint(folder)))
    whole = run.learner.done and all((folder / name).exists() for name in files.RESULTS)
    summary = on_first_rank(lambda: files.read_summary(folder) if whole else None)
    if summary is None and ranks.rank() == 0:
        for name in files.RESULTS:
            (folder / name).unlink(missing_ok=True)
    return summary


class _Loop:
    def __init__(self, run: Run, folder: Path | None, listeners: Sequence[Listener]) -> None:
        self.run, self.folder, self.listeners = run, folder, listeners
        self.monitor = Monitor(run) if folder is not None or listeners else None
        self.scores: dict[str, Score] = {}  # the latest, in the first process

    def complete(self) -> Summary:
        """Train and score, and again while the gap estimate is large and retries are left."""
        run = self.run
        self._train(first=True)
        summary = self._best_so_far()
        while retries.deserves_another(run, summary):
            retries.begin_another(run, summary)
            for listener in self.listeners:
                listener.retrying(run)
            self._train(first=False)
            summary = self._best_so_far()
        on_first_rank(lambda: self._publish(summary))
        return summary

    def _train(self, first: bool) -> None:
        run, learner = self.run, self.run.learner
        with StopRequest(enabled=self.folder is not None) as stop:
            if first:
                self._start()
            try:
                while not learner.done and not stop.agreed(learner.like):
                    self._step()
            except Diverged:
                if run.earlier is None:
                    raise
                retries.take_back(run)
            self._save()

    def _start(self) -> None:
        run, plan = self.run, self.run.learner.plan
        if not run.history:
            self._record({"budget": plan.budget, "value": plan.value})
        self._save()
        if self.folder is not None and ranks.rank() == 0:
            checkpoints.save_config(run, self.folder)
        for listener in self.listeners:
            listener.started(run)

    def _best_so_far(self) -> Summary:
        for listener in self.listeners:
            listener.trained(self.run)
        summary = on_first_rank(self._score)
        if retries.is_worse(self.run, summary):
            retries.take_back(self.run)
            self._save()
            summary = on_first_rank(self._score)
        return summary

    def _score(self) -> Summary:
        if self.folder is not None:
            checkpoints.save_policy(self.run, self.folder)
        self.scores, summary = summarize(self.run)
        return summary

    def _publish(self, summary: Summary) -> None:
        for listener in self.listeners:
            listener.scored(self.run, self.scores, summary)
        if self.folder is not None:
            files.write_json(self.folder / files.SUMMARY, summary)

    def _step(self) -> None:
        run, began, episodes = self.run, time.perf_counter(), self.run.learner.episodes
        try:
            figures = run.learner.step()
        except Diverged as error:
            if self.folder is None:
                raise
            kept = self.folder / files.CHECKPOINT
            raise Diverged(f"{error} The last finite checkpoint is {kept}.") from None
        seconds = time.perf_counter() - began
        run.train_seconds += seconds
        speed = (run.learner.episodes - episodes) / seconds
        row = self._record(figures | {"episodes_per_second": speed})
        for listener in self.listeners:
            listener.stepped(run, row)
        if run.learner.iteration % run.job.trainer.checkpoint_every == 0:
            self._save()

    def _record(self, figures: Row) -> Row:
        run = self.run
        row = {
            "iteration": run.learner.iteration,
            "episodes": run.learner.episodes,
            "seconds": run.train_seconds,
            **figures,
            **(self.monitor.figures() if self.monitor and ranks.rank() == 0 else {}),
        }
        run.history.append(row)
        return row

    def _save(self) -> None:
        if self.folder is not None:
            checkpoints.save(self.run, self.folder)
