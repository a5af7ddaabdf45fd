"""Reasons not to call a run converged. Each check gives one sentence, or None."""

from typing import Any

from ctrsq.rollout.log_env import missing_ends
from ctrsq.runs.events import Run
from ctrsq.runs.evidence import drifts, leaves_log, still_actions

Summary = dict[str, Any]

NOISE = 3.0  # standard errors
VALUE_TOLERANCE = 0.02  # this and the next two are shares of the outcome's spread
GAP_TOLERANCE = 0.01
BASELINE_TOLERANCE = 0.005  # where a constant action is optimal, a policy can only come close


def doubts(run: Run, summary: Summary) -> list[str]:
    return [reason for check in CHECKS if (reason := check(run, summary))]


def _spread(run: Run, summary: Summary) -> float:
    """A riskless policy has no spread of its own, so that of the training episodes is a floor."""
    return max(summary["std"] or 0.0, 0.5 * float(run.learner.scales.outcome_spread))


def _unsettled(run: Run, summary: Summary) -> str | None:
    if run.learner.schedule.settled:
        return None
    cure = " Raise trainer.iterations, or leave it unset." if run.job.trainer.iterations else ""
    return f"The estimates had not settled after {summary['iterations']} iterations.{cure}"


def _unscorable(run: Run, summary: Summary) -> str | None:
    return summary["scoring_error"]


def _value_disagrees(run: Run, summary: Summary) -> str | None:
    if summary["objective"] is None or run.job.trainer.entropy:  # J then holds the entropy too
        return None
    allowed = NOISE * (summary["objective_se"] or 0.0) + VALUE_TOLERANCE * _spread(run, summary)
    if abs(summary["value"] - summary["objective"]) <= allowed:
        return None
    return (
        f"The learner expects {summary['value']:.6g}, but its policy scores "
        f"{summary['objective']:.6g}."
    )


def _loses_to_constant(run: Run, summary: Summary) -> str | None:
    if summary["advantage"] is None or run.job.trainer.entropy:
        return None
    allowed = NOISE * summary["advantage_se"] + BASELINE_TOLERANCE * _spread(run, summary)
    if -summary["advantage"] <= allowed:
        return None
    return f"The best constant action scores {-summary['advantage']:.3g} more than the policy."


def _far_from_optimum(run: Run, summary: Summary) -> str | None:
    if summary["gap"] is None or run.job.trainer.entropy:  # a soft run has another aim
        return None
    if summary["gap"] <= NOISE * summary["gap_se"] + GAP_TOLERANCE * _spread(run, summary):
        return None
    return f"The policy is {summary['gap']:.3g} short of the reference, {summary['reference']:.6g}."


def _log_ends_early(run: Run, summary: Summary) -> str | None:
    return None if run.log is None else missing_ends(run.log, run.job.env.horizon)


CHECKS = (
    _unsettled,
    _unscorable,
    _value_disagrees,
    _loses_to_constant,
    _far_from_optimum,
    _log_ends_early,
    still_actions,
    leaves_log,
    drifts,
)
