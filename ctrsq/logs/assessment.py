"""What a log says of the policy that was learned from it, as the fields of a summary."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.learning.transitions import Transitions
from ctrsq.logs import holdout
from ctrsq.logs.estimate import Estimator, LogEstimate, logged_objective
from ctrsq.logs.files.reading import NEARLY
from ctrsq.logs.fit.dynamics import FittedEnv
from ctrsq.logs.fit.fitting import fit_transitions
from ctrsq.logs.fit.rows import augment, steps_of
from ctrsq.logs.learner import LogLearner
from ctrsq.logs.source import Fitted
from ctrsq.logs.support import QUERIES, Support
from ctrsq.models.coverage import Coverage
from ctrsq.rollout import State

TESTED = 60_000  # steps of the log, in the martingale test


class Assessment:
    """On the direct route the transitions are fitted here, to the held-out episodes alone."""

    def __init__(self, learner: LogLearner) -> None:
        self.learner, self.log, env = learner, learner.log, learner.env
        if isinstance(learner.source, Fitted):
            fitted = learner.source.simulator.env
        else:
            self.log = (
                holdout.part(self.log, learner.held_out) if learner.held_out.any() else self.log
            )
            fitted = FittedEnv(env, fit_transitions(env, *steps_of(env, self.log, learner.like)))
        self.estimator = Estimator(
            fitted, learner.risk, learner.policy(), learner.value, learner.scales, learner.seed
        )
        self.start = torch.tensor([env.x0], dtype=torch.float64)
        self.paths = self.estimator.simulate(self.start)

    @property
    def enough(self) -> bool:
        """Whether enough episodes can speak for the policy."""
        learner = self.learner
        return learner.held_out.any() if learner.direct else len(learner.held_out) >= holdout.FEWEST

    def checks(self) -> dict[str, Any]:
        """How far the policy stays where the whole log has been, and whether noise persists."""
        learner, (states, actions) = self.learner, self.paths
        support, taken = Support(learner.env, learner.log), actions.flatten(0, 1)
        some = torch.randperm(len(taken), generator=torch.Generator().manual_seed(0))[:QUERIES]
        some = some.to(taken.device)
        strange, untried = support.outside(states.flatten().at(some), taken[some])
        # Only x is compared, as the log knows no budget.
        logged = support.states._replace(net_reward=0 * support.states.t)
        start = Coverage.of(logged, learner.problem).complaint(
            State.start(self.start.to(logged.x)), learner.env.horizon
        )
        return {
            "action_variation": support.variation(),
            "actions_outside": untried,
            "states_outside": strange,
            "start_outside": start,
            "autocorrelation": self.estimator.env.fit.autocorrelation(),
        }

    def tested_steps(self) -> tuple[Transitions, Tensor]:
        """Some of the log's episodes in pieces, and each piece's episode."""
        episodes, learner = len(self.log.starts) - 1, self.learner
        most = max(holdout.FEWEST, TESTED * episodes // len(self.log.t))
        chosen = np.random.default_rng(0).permutation(episodes) < most
        return holdout.transitions(learner.env, self.log, chosen, learner.plan.budget, learner.like)

    def increments(self, steps: Transitions) -> Tensor:
        """δ [K, B] in money, with the fitted transitions' mean of J(next) for J + q·Δt."""
        successors, actions = steps.successors.at(0).flatten(), steps.actions.flatten(0, 1)
        surprises = self.estimator.surprises(steps.states.flatten(), actions, successors)
        return surprises.view_as(steps.dt) / self.learner.value(steps.states).unit * (steps.dt > 0)

    def estimates(self) -> tuple[LogEstimate | None, LogEstimate | None, LogEstimate | None]:
        """The policy's objective, the logging policy's, and the policy's lead over that.

        The lead is from the starts of the log's whole episodes, which need not be the env's.
        """
        learner, log, env = self.learner, self.log, self.learner.env
        if (own := self._objective(self.paths)) is None:
            return None, None, None
        firsts, lasts = log.starts[:-1], log.starts[1:] - 1
        slack = NEARLY * np.median(log.t[lasts] - log.t[lasts - 1])
        whole = (log.t[firsts] <= slack) & (log.t[lasts] >= env.horizon - slack)
        if whole.sum() < holdout.FEWEST:
            return own, None, None
        ends = augment(env, log, learner.like)[0].at(
            torch.from_numpy(lasts).to(learner.like.device)
        )
        logging = logged_objective(learner.risk, ends.payoff(env), whole)
        starts = torch.from_numpy(np.random.default_rng(0).permutation(log.x[firsts[whole]]))
        alike = (
            own
            if starts.double().allclose(self.start)
            else self._objective(self.estimator.simulate(starts))
        )
        return own, logging, alike and logging and alike.minus(logging)

    def _objective(self, paths: tuple[State, Tensor]) -> LogEstimate | None:
        estimate, optimism = self.estimator.objective(*paths), self.learner.optimism
        return estimate.less_bias(optimism) if estimate and math.isfinite(optimism) else None
