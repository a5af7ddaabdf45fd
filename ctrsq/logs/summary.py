"""A log's fields of a run's summary, and the doubts that they raise."""

from ctrsq.envs import Env
from ctrsq.errors import warn
from ctrsq.evaluation import martingale
from ctrsq.logs.assessment import Assessment
from ctrsq.logs.estimate import LogEstimate
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.files.reading import missing_ends
from ctrsq.logs.learner import LogLearner
from ctrsq.logs.source import MOST_DISTANCE, Fitted
from ctrsq.logs.support import Support
from ctrsq.storage import Summary

LEAST_VARIATION = 0.05  # see Support.variation
MOST_STRANGE, MOST_OUTSIDE = 0.1, 0.25  # of the states and of the actions; see Support.outside
AT_THE_EDGE = 0.7  # of the distance to which the penalty confines a policy
MOST_AUTOCORRELATION = 0.05
MISFIT_NOISE = 4.0  # standard errors, as the martingale test's drift is the largest of 18
MOST_MISFIT = 0.05  # beyond that noise, as a share of the outcome's spread


def warn_of_still_actions(env: Env, log: TrajectoryLog) -> None:
    """Before training, which such a log may well derail."""
    if complaint := _too_still(Support(env, log).variation()):
        warn(complaint)


def from_log(learner: LogLearner) -> Summary:
    """The fields that a log gives: the estimate, or else why there is none, and the checks."""
    assessment, source = Assessment(learner), learner.source
    test = martingale.check_on(
        learner.value, learner.q, *assessment.tested_steps(), deltas=assessment.increments
    )
    log: Summary = {
        "route": "direct" if learner.direct else "fitted",
        "episodes": len(learner.held_out),
        "held_out": int(learner.held_out.sum()) if learner.direct else 0,
        "distance": source.distance**0.5 if isinstance(source, Fitted) else None,
        **assessment.checks(),
    }
    fields: Summary = {"log": log | _figures(None, "logging_objective", "improvement")}
    fields["martingale"] = test._asdict()
    if obstacle := _obstacle(assessment, log, test):
        return fields | {"scoring_error": f"The policy's objective is not estimated: {obstacle}."}
    own, logging, lead = assessment.estimates()
    if own is None:
        reason = "some of its outcomes under the fitted transitions overflow or cannot be scored"
        return fields | {"scoring_error": f"The policy's objective is not estimated: {reason}."}
    fields["log"] |= _figures(logging, "logging_objective") | _figures(lead, "improvement")
    scored_on = "held-out episodes" if learner.direct else "the log"
    return fields | _figures(own, "objective") | {"scored_on": scored_on}


def _figures(estimate: LogEstimate | None, *names: str) -> Summary:
    both = {"": estimate and estimate.value, "_se": estimate and estimate.se}
    return {name + suffix: figure for name in names for suffix, figure in both.items()}


def _obstacle(assessment: Assessment, log: Summary, test: martingale.MartingaleTest) -> str | None:
    """Why the log cannot support an estimate, if it cannot."""
    learner, fit = assessment.learner, assessment.estimator.env.fit
    allowed = MOST_MISFIT * float(learner.scales.outcome_spread)
    if not assessment.enough:
        return f"{log['episodes']:,} episodes are too few for a standard error"
    if missing_ends(learner.log, learner.env.horizon):
        return "no episode reaches the horizon"
    if _too_still(log["action_variation"]):
        return "the log does not show what other actions would do"
    if _leaves(log):
        return "it would be an extrapolation"
    if abs(log["autocorrelation"]) > MOST_AUTOCORRELATION:
        return (
            f"the log's noise has a correlation of {log['autocorrelation']:.2f} from one step to "
            "the next. The state leaves out something that persists, or is recorded with error"
        )
    if fit.has_pure_jumps:
        return "a state or the reward moves only by jumps, and those are fitted poorly"
    if len(learner.env.x0) > 1 and fit.is_curved:
        return (
            "the dynamics are noisy and nonlinear in several states. A policy then exploits the "
            "errors of the fitted curves by more than the log can measure"
        )
    if test.drift > MISFIT_NOISE * test.drift_se + allowed:
        return (
            "the transitions that were fitted to the log fail the martingale test on it, with a "
            f"drift of {test.drift:.3g} an episode. The state may leave out something that matters"
        )
    return None


def _too_still(variation: float) -> str | None:
    if variation >= LEAST_VARIATION:
        return None
    return (
        f"The logged actions vary too little to identify q: in like states they differ by only "
        f"{variation:.1%} of their size. Record episodes with more random actions."
    )


def _leaves(log: Summary) -> str | None:
    if start := log["start_outside"]:
        return f"The policy starts outside the region that the log covers: {start}. Set env.x0."
    if (share := log["states_outside"]) > MOST_STRANGE:
        how = f"the log has nothing like {share:.0%} of the states that it reaches"
    elif (share := log["actions_outside"]) > MOST_OUTSIDE:
        how = f"in {share:.0%} of its states, its action lies beyond all that were tried nearby"
    else:
        return None
    return f"The policy leaves the region that the log covers: {how}."


def log_doubts(log: Summary) -> list[str]:
    """From the summary's field `log`."""
    found = _too_still(log["action_variation"]), _leaves(log), _held_back(log), _loses(log)
    return [doubt for doubt in found if doubt]


def _held_back(log: Summary) -> str | None:
    distance = log["distance"]
    if distance is None or distance**2 < AT_THE_EDGE * MOST_DISTANCE:
        return None
    return (
        "The policy is held at the edge of the logged actions, and a better one probably lies "
        "beyond. Record episodes around this policy, or with more random actions."
    )


def _loses(log: Summary) -> str | None:
    if log["improvement"] is None or log["improvement"] >= -2 * log["improvement_se"]:
        return None
    return (
        f"The logging policy scores about {-log['improvement']:.3g} more than the learned one. "
        "Keep the logging policy, or try another seed."
    )
