"""What speaks for or against a run where no optimum is known: its summary's fields, and doubts."""

from typing import Any

import torch

from ctrsq.errors import warn
from ctrsq.evaluation import holdout, martingale
from ctrsq.evaluation.off_policy import estimate_value
from ctrsq.evaluation.references.soft import solve_soft
from ctrsq.evaluation.support import Support
from ctrsq.rollout import State
from ctrsq.rollout.log_file import Log
from ctrsq.runs.events import Run
from ctrsq.runs.job import Job

Summary = dict[str, Any]

LEAST_VARIATION = 0.05  # see Support.variation
MOST_OUTSIDE = 0.25  # see Support.outside


def evidence(run: Run) -> Summary:
    learner, entropy = run.learner, run.job.trainer.entropy
    fields: Summary = {"entropy": entropy, "soft_reference": None}
    if run.log is not None:
        return fields | _from_log(run, run.log)
    if entropy and (exact := solve_soft(learner.env, learner.risk, entropy)):
        start = State.start(torch.tensor([learner.env.x0], dtype=torch.float64))
        fields["soft_reference"] = exact.value(start).item()
    replay = run.job.trainer.increments == "mirrored"
    test = martingale.check_on_fresh_paths(
        learner.env, learner.value, learner.q, learner.plan.budget, seed=run.job.seed, replay=replay
    )
    return fields | {"martingale": test and test._asdict()}


def warn_of_still_actions(job: Job, log: Log) -> None:
    """Before training, which such a log may well derail."""
    if complaint := _too_still(Support(job.env, log).variation()):
        warn(complaint)


def _from_log(run: Run, log: Log) -> Summary:
    learner, held = run.learner, holdout.held_out(log)
    env, budget, support = learner.env, learner.plan.budget, Support(learner.env, log)
    start = State.start(learner.like.new_tensor([env.x0]))
    start = start._replace(net_reward=start.net_reward - budget)
    fields: Summary = {
        "log": {
            "episodes": len(held),
            "held_out": int(held.sum()),
            "action_variation": support.variation(),
            "actions_outside": support.outside(learner.policy()),
            "start_outside": learner.coverage.complaint(start, env.horizon),
        },
        "martingale": None,
    }
    if not held.any():
        return fields
    steps, episode = holdout.transitions(env, log, held, budget, learner.like)
    fields["martingale"] = martingale.check_on(learner.value, learner.q, steps, episode)._asdict()
    estimate = estimate_value(env, learner.value, learner.q, learner.risk, start, steps, episode)
    if estimate is None:
        return fields | {"scoring_error": "J is too far off for the held-out episodes to correct."}
    scored = {"objective": estimate.value, "objective_se": estimate.se}
    return fields | scored | {"scored_on": "held-out episodes"}


def _too_still(variation: float) -> str | None:
    if variation >= LEAST_VARIATION:
        return None
    return (
        f"The logged actions vary too little to identify q: in like states they differ by only "
        f"{variation:.1%} of their size. Record episodes with more random actions."
    )


def still_actions(run: Run, summary: Summary) -> str | None:
    return _too_still(summary["log"]["action_variation"]) if "log" in summary else None


def leaves_log(run: Run, summary: Summary) -> str | None:
    if "log" not in summary:
        return None
    if start := summary["log"]["start_outside"]:
        return f"The policy starts outside the region that the log covers: {start}. Set env.x0."
    if (share := summary["log"]["actions_outside"]) <= MOST_OUTSIDE:
        return None
    return (
        f"The policy leaves the region that the log covers: in {share:.0%} of the logged states, "
        "its action lies beyond all that were tried nearby. Its value is an extrapolation."
    )
