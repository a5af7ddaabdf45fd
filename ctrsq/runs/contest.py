"""Train a policy, and score it beside the best constant action. Sweeps do this many times."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ctrsq.evaluation.baseline import best_constant, constant
from ctrsq.evaluation.scoring import Score, score_policies
from ctrsq.learning import Learner
from ctrsq.models import Policy
from ctrsq.runs.job import Job
from ctrsq.runs.process import isolated
from ctrsq.runs.verdict import BASELINE_TOLERANCE, NOISE

Progress = Callable[[float, int], None]  # told how many trainings are done, and of how many


class Contest(NamedTuple):
    """Both scores come from the same fresh paths."""

    policy: Policy
    action: Tensor  # [m], the best constant one
    learned: Score
    fixed: Score
    doubt: str | None  # why the policy cannot be taken for the optimum


def hold_contest(job: Job, on_share: Callable[[float], None]) -> Contest:
    """Train to the end, telling `on_share` how far that is."""
    with isolated(job.threads, job.seed):
        learner = job.learner(None)
        while not learner.done:
            learner.step()
            on_share(learner.iteration / (learner.last_iteration + 1))
        policy, action = learner.policy(), best_constant(job.env, job.risk, job.seed)
        learned, fixed = score_policies(
            job.env,
            job.risk,
            {"policy": policy, "constant": constant(action)},
            paths=job.eval_paths,
            seed=job.seed,
            device=learner.like.device,
            dtype=learner.like.dtype,
        ).values()
    return Contest(policy, action, learned, fixed, _doubt(learner, learned, fixed))


def _doubt(learner: Learner, learned: Score, fixed: Score) -> str | None:
    if not learner.schedule.settled:
        return "training stopped before its estimates had settled"
    lead, error = learned.minus(fixed)
    spread = max(learned.std, 0.5 * float(learner.scales.outcome_spread))
    if -lead > NOISE * error + BASELINE_TOLERANCE * spread:
        return f"in its own model, the policy scores {-lead:.2g} below the best constant action"
    return None
