"""Reasons not to call a run converged. Each check gives its doubt and what to try, or None."""

from collections.abc import Mapping

from ctrsq.evaluation.gap_estimate import Estimate
from ctrsq.evaluation.scoring import Score
from ctrsq.learning.contest import LEAST_GAIN, MOST_GAIN
from ctrsq.logs.files.reading import missing_ends
from ctrsq.logs.summary import log_doubts
from ctrsq.runs.events import Run
from ctrsq.storage import Summary

MOST_GAP = 0.04  # as a share of the gain over the best constant action
UNDERSTATEMENT = 3.0  # the factor by which the gap estimate may err low
NOISE = 3.0  # standard errors
J_TOLERANCE = 2.5  # as a multiple of the gap's, or else the next two, as shares of the spread
VALUE_TOLERANCE = 0.02
DRIFT_TOLERANCE = 0.05

_MISFIT = (
    "J or q is probably poorly fitted. "
    "Try a larger model.width, more trainer.paths or another seed."
)
_STUCK = (
    "It has hardly improved on a constant action, so it is probably stuck near its start. "
    "Try a higher trainer.exploration or another seed."
)
_RARE = (
    "Either J is poorly fitted, or rare outcomes rule the objective. "
    "Try a larger model.width, or less risk aversion."
)


def gain_scale(scores: Mapping[str, Score], gap: float = 0.0) -> float:
    """The gain of the optimum, taken to lie `gap` above `scores["learned"]`, as a yardstick.

    Where a constant action is about optimal there is no gain, so the constant actions' spread sets
    a floor. Where none holds the system the gain is vast, so the optimum's own size sets a ceiling.
    """
    learned = scores["learned"]
    optimum, ordered = learned.objective + gap, learned.outcomes.sort().values
    middle_half = float(ordered[len(ordered) * 3 // 4] - ordered[len(ordered) // 4])
    ceiling = MOST_GAIN * (abs(optimum) + middle_half)
    if "best_constant" not in scores:
        return abs(optimum) + middle_half
    spread = max(scores[name].std for name in ("best_constant", "equal_weight") if name in scores)
    gain = optimum - scores["best_constant"].objective
    return min(ceiling, max(gain, LEAST_GAIN * spread, 1e-4 * abs(optimum)))


def is_large(estimate: Estimate, tolerance: float) -> bool:
    """Whether the estimate shows a gap that may exceed `tolerance`, which is 4% of the gain."""
    gap, error = estimate
    lost_in_noise = error > tolerance and gap < min(2 * error, tolerance / MOST_GAP / 4)
    return UNDERSTATEMENT * gap > tolerance and not lost_in_noise


def improvement(estimate: Estimate) -> str:
    """In words. The estimate is the best of several looks, so a few standard errors can be luck."""
    gap, error = estimate
    if gap > NOISE * error:
        return f"about {gap:.2g} more"
    return f"about {gap:.2g} ± {error:.2g} more (a noisy estimate)"


def doubts(run: Run, summary: Summary) -> list[str]:
    found = [reason for check in CHECKS if (reason := check(run, summary))]
    return found + (log_doubts(summary["log"]) if "log" in summary else [])


def _spread(run: Run, summary: Summary) -> float:
    """The outcome's, but never more than a constant action's. With a log, that in training."""
    policies = summary["policies"]
    if "best_constant" not in policies:
        return float(run.learner.scales.outcome_spread)
    fixed = (
        policies[name]["std"] for name in ("best_constant", "equal_weight") if name in policies
    )
    return min(summary["std"], max(fixed))


def _j_tolerance(run: Run, summary: Summary, share: float) -> float:
    return max(J_TOLERANCE * (summary["gap_tolerance"] or 0.0), share * _spread(run, summary))


def _is_judged(run: Run, summary: Summary) -> bool:
    """Whether there are simulated scores that show the aim. With entropy the aim is another."""
    return summary["gap_tolerance"] is not None and not run.job.trainer.entropy


def _is_open(run: Run, summary: Summary) -> bool:
    """Whether no known optimum settles the gap, one way or the other."""
    if not _is_judged(run, summary) or _far_from_optimum(run, summary):
        return False
    if summary["gap"] is None or summary["reference_is_bound"]:
        return True
    return summary["gap"] + 2 * summary["gap_se"] > summary["gap_tolerance"]


def _cause(run: Run, otherwise: str) -> str:
    cut_short = run.learner.iteration < run.learner.schedule.end
    return "Training was cut short by trainer.iterations." if cut_short else otherwise


def _cause_of_gap(run: Run, summary: Summary) -> str:
    advantage = summary["advantage"]
    stuck = advantage is not None and advantage < summary["gap_tolerance"]
    return _cause(run, _STUCK if stuck else _MISFIT)


def _unsettled(run: Run, summary: Summary) -> str | None:
    if run.learner.schedule.settled:
        return None
    cure = "Resume the run with more trainer.iterations, or try more trainer.paths."
    if run.job.trainer.iterations:
        cure = "Raise trainer.iterations, or leave it unset."
    return f"The estimates had not settled after {summary['iterations']} iterations. {cure}"


def _unscorable(run: Run, summary: Summary) -> str | None:
    return summary["scoring_error"]


def _value_disagrees(run: Run, summary: Summary) -> str | None:
    if summary["objective"] is None or run.job.trainer.entropy:  # J then holds the entropy too
        return None
    allowed = NOISE * (summary["objective_se"] or 0.0) + _j_tolerance(run, summary, VALUE_TOLERANCE)
    if abs(summary["value"] - summary["objective"]) <= allowed:
        return None
    return (
        f"The learner expects {summary['value']:.6g}, but its policy scores "
        f"{summary['objective']:.6g}. {_cause(run, _RARE)}"
    )


def _loses_to_constant(run: Run, summary: Summary) -> str | None:
    if not _is_judged(run, summary) or summary["advantage"] is None:
        return None
    if -summary["advantage"] <= NOISE * summary["advantage_se"] + summary["gap_tolerance"]:
        return None
    return (
        f"The best constant action scores {-summary['advantage']:.3g} more than the policy. "
        "Use that action, which the summary lists, or try another seed."
    )


def _far_from_optimum(run: Run, summary: Summary) -> str | None:
    if not _is_judged(run, summary) or summary["gap"] is None:
        return None
    if summary["gap"] - 2 * summary["gap_se"] <= 0.75 * summary["gap_tolerance"]:
        return None
    return (
        f"The policy is {summary['gap']:.3g} short of the reference, {summary['reference']:.6g}. "
        f"{_cause_of_gap(run, summary)}"
    )


def _may_be_improved(run: Run, summary: Summary) -> str | None:
    if not _is_open(run, summary):
        return None
    gap, error, tolerance = (
        summary[f"gap_{key}"] for key in ("estimate", "estimate_se", "tolerance")
    )
    if gap is None:
        return (
            "The gap could not be estimated, as the env fails near the policy's actions. "
            "Make it accept every action in its action set."
        )
    if is_large(estimate := Estimate(gap, error), tolerance):
        share = MOST_GAP * gap / tolerance if tolerance else 1.0
        return (
            f"A better policy could score {improvement(estimate)}, "
            f"which is {share:.1%} of the gain. {_cause_of_gap(run, summary)}"
        )
    if error <= max(tolerance, LEAST_GAIN * _spread(run, summary)):
        return None
    return (
        f"The gap estimate, {gap:.2g} ± {error:.2g}, is too noisy to vouch for the policy. Small "
        "changes of action have large effects on a few paths. Raise eval_paths, or try another "
        "seed."
    )


def _runs_away(run: Run, summary: Summary) -> str | None:
    """A large standard error must not excuse the disaster that causes it."""
    if not _is_open(run, summary):
        return None
    worst = summary["worst_path"]
    if worst <= max(0.7 * summary["objective_se"], summary["gap_tolerance"] / UNDERSTATEMENT):
        return None
    return (
        f"One path in {summary['eval_paths']:,} lowers the objective by {worst:.2g}. The policy "
        "probably lets a few paths run away. Limit the actions, lower the risk aversion, or try "
        "another seed. If the problem has rare disasters of its own, raise eval_paths."
    )


def _log_ends_early(run: Run, summary: Summary) -> str | None:
    return None if run.log is None else missing_ends(run.log, run.job.env.horizon)


def _drifts(run: Run, summary: Summary) -> str | None:
    """A network is never exact, so a small drift is let pass however significant it is."""
    if not (test := summary["martingale"]) or run.log is not None:  # a log's decides its estimate
        return None
    noise = (NOISE + 1) * test["drift_se"]  # as the drift is the largest of 18
    if test["drift"] <= noise + _j_tolerance(run, summary, DRIFT_TOLERANCE):
        return None
    return (
        f"J and q fail the martingale test, with a drift of {test['drift']:.3g} an episode. "
        f"{_cause(run, _MISFIT)}"
    )


CHECKS = (
    _unsettled,
    _unscorable,
    _value_disagrees,
    _loses_to_constant,
    _far_from_optimum,
    _may_be_improved,
    _runs_away,
    _log_ends_early,
    _drifts,
)
