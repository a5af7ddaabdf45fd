"""Training again while the gap estimate is large, and keeping the best of the attempts."""

import copy
from typing import Any

from ctrsq.evaluation.gap_estimate import Estimate
from ctrsq.runs.events import Run
from ctrsq.runs.verdict import MOST_GAP, is_large
from ctrsq.storage import Summary

HOPELESS = 0.25  # a gap, as a share of the gain, from which it is better to start afresh


def deserves_another(run: Run, summary: Summary) -> bool:
    """Whether an open-ended run on a simulator has a retry left, and its estimate asks for it."""
    trainer = run.job.trainer
    if run.log is not None or trainer.iterations or trainer.entropy or summary["converged"]:
        return False
    if run.learner.schedule.attempt > trainer.retries or summary["gap_estimate"] is None:
        return False
    estimate = Estimate(summary["gap_estimate"], summary["gap_estimate_se"])
    return is_large(estimate, summary["gap_tolerance"])


def begin_another(run: Run, summary: Summary) -> None:
    """Set the policy that `summary` scores aside, and prepare to train further or afresh."""
    learner, tolerance = run.learner, summary["gap_tolerance"]
    run.earlier = {"objective": summary["objective"], "learner": _learned(run)}
    stuck = summary["advantage"] is not None and summary["advantage"] < tolerance
    learner.retry(afresh=stuck or MOST_GAP * summary["gap_estimate"] > HOPELESS * tolerance)


def is_worse(run: Run, summary: Summary) -> bool:
    """Whether the policy scores less than the one that was set aside, on the same paths."""
    if run.earlier is None:
        return False
    return summary["objective"] is None or summary["objective"] < run.earlier["objective"]


def take_back(run: Run) -> None:
    """Return to the policy that was set aside, and end this attempt."""
    assert run.earlier is not None
    learner, earlier = run.learner, run.earlier["learner"]
    state = learner.state_dict()
    ended = {"began": learner.iteration - learner.schedule.length, "settled": earlier["settled"]}
    learner.load_state_dict(state | earlier | {"schedule": state["schedule"] | ended, "kept": {}})
    run.earlier = None


def _learned(run: Run) -> dict[str, Any]:
    state = run.learner.state_dict()
    kept = {key: state[key] for key in ("value", "q", "plan", "coverage")}
    return copy.deepcopy(kept) | {"settled": run.learner.schedule.settled}
