"""Train a policy, and score it beside the best constant action. Sweeps do this many times."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.evaluation.baseline import best_constant, constant
from ctrsq.evaluation.scoring import Score, score_policies
from ctrsq.learning import Learner
from ctrsq.models import Policy

Progress = Callable[[float, int], None]  # told how many trainings are done, and of how many
CLEARLY = 3.0  # standard errors
MATERIAL = 0.02  # of the outcome's standard deviation


class Contest(NamedTuple):
    """Both scores come from the same fresh paths."""

    policy: Policy
    action: Tensor  # [m], the best constant one
    learned: Score
    fixed: Score
    settled: bool

    @property
    def doubt(self) -> str | None:
        """Why the policy cannot be taken for the optimum, if there is a reason."""
        lead, error = self.learned.minus(self.fixed)
        if not self.settled:
            return "training stopped before its estimates had settled"
        if -lead > max(CLEARLY * error, MATERIAL * self.learned.std):
            return f"in its own model, the policy scores {-lead:.2g} below the best constant action"
        return None


def hold_contest(learner: Learner, paths: int, on_share: Callable[[float], None]) -> Contest:
    """Train to the end, telling `on_share` how far that is."""
    env, risk, seed = learner.env, learner.risk, learner.seed
    while not learner.done:
        learner.step()
        on_share(learner.iteration / (learner.last_iteration + 1))
    policy, action = learner.policy(), best_constant(env, risk, seed)
    scores = score_policies(
        env,
        risk,
        {"policy": policy, "constant": constant(action)},
        paths=paths,
        seed=seed,
        device=learner.like.device,
        dtype=learner.like.dtype,
    )
    return Contest(policy, action, *scores.values(), learner.schedule.settled)


@contextmanager
def one_thread() -> Iterator[None]:
    """Small networks gain nothing from more, and sums then round the same way in every run."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
