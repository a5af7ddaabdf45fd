"""Train a policy, and score it beside the best constant action. Sweeps do this many times."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ctrsq.evaluation.scoring import Score
from ctrsq.models import Policy
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.runs.job import Job
from ctrsq.runs.process import isolated
from ctrsq.runs.summary import Trial, estimate_shortfall, score
from ctrsq.runs.verdict import improvement, is_large

OnProgress = Callable[[float, int], None]  # told how many trainings are done, and of how many

_UNSETTLED = "training stopped before its estimates had settled"


class Trained(NamedTuple):
    """Both scores come from the same fresh paths."""

    policy: Policy
    action: Tensor  # [m], the best constant one
    learned: Score
    fixed: Score
    doubt: str | None  # why the policy cannot be taken for the optimum


def train_and_score(
    job: Job, on_share: Callable[[float], None], action: Tensor | None = None
) -> Trained:
    """Train to the end, telling `on_share` how far that is. `action` is the best constant one."""
    with isolated(job.threads, job.seed):
        learner = job.learner(None)
        while not learner.done:
            learner.step()
            on_share(learner.iteration / (learner.last_iteration + 1))
        trial = Trial.of(job, learner)
        action = best_constant(job.env, job.risk, job.seed) if action is None else action
        scores = score(trial, {"learned": trial.policy, "best_constant": constant(action)})
        doubt = _doubt(trial, scores) if learner.schedule.settled else _UNSETTLED
    return Trained(learner.policy(), action, scores["learned"], scores["best_constant"], doubt)


def _doubt(trial: Trial, scores: dict[str, Score]) -> str | None:
    estimate, tolerance = estimate_shortfall(trial, scores)
    if estimate is None or not is_large(estimate, tolerance):
        return None
    return f"in its own model, a better policy could score {improvement(estimate)}"
