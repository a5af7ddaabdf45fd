"""A policy's objective from a log, and its lead over the logging policy, with standard errors.

The policy is simulated under the fitted transitions. To that is added the sum Σαe of the log's
residuals, with weights α that carry them over to the policy's own states and actions. This is a
doubly robust estimate: α is the Riesz representer among the wide regressions' terms, so whatever
the narrow ones left out cancels to first order. Each episode's share of the sum gives the error.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrsq.learning.quadrature import CHUNK, replay_rule
from ctrsq.logs.fit.dynamics import FittedEnv, FittedSimulator
from ctrsq.logs.fit.fitting import TransitionFit
from ctrsq.logs.sensitivity import Sensitivity, correction, sensitivity
from ctrsq.models import Policy, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

LEAST_WORK, MOST_WORK = 5000, 100_000  # simulated steps, and valuations of J; more for more rows
FEWEST_PATHS, MOST_PATHS = 256, 4096
MATCHED, CANDIDATES, NEIGHBOURS = 1024, 30_000, 16  # the policy's steps, the log's, and for each
MISFIT = 3.0  # standard errors, from which the neighbours' residuals count
_STREAM = 0xE571  # mixed into the seed, so that no path was seen in training


class LogEstimate(NamedTuple):
    value: float
    influences: Tensor  # [E], each logged episode's share of the error
    variance: float  # of the rest of the error

    @property
    def se(self) -> float:
        return math.sqrt(float(self.influences.square().sum()) + self.variance)

    def minus(self, other: "LogEstimate") -> "LogEstimate":
        """Both rest on the same episodes, so much of their error may cancel."""
        influences = self.influences - other.influences
        return LogEstimate(self.value - other.value, influences, self.variance + other.variance)

    def less_bias(self, bias: float) -> "LogEstimate":
        """For a bias that is known no better than its own size."""
        return LogEstimate(self.value - bias, self.influences, self.variance + bias**2)


class Estimator:
    """`value` is the policy's J. It reduces noise and weighs errors, and may be rough."""

    def __init__(
        self,
        env: FittedEnv,
        risk: RiskMeasure,
        policy: Policy,
        value: ValueFunction,
        scales: Scales,
        seed: int,
    ) -> None:
        self.env, self.risk, self.policy, self.value, self.scales = (
            env,
            risk,
            policy,
            value,
            scales,
        )
        self.simulator = FittedSimulator(env, seed ^ _STREAM, scales.center)
        self.work = min(max(2 * len(env.fit.episode), LEAST_WORK), MOST_WORK)
        self.paths = min(max(self.work // env.steps, FEWEST_PATHS), MOST_PATHS)

    @torch.no_grad()
    def simulate(self, starts: Tensor) -> tuple[State, Tensor]:
        """The policy's states [K + 1, B] and actions, from each of `starts` [S, d] in turn."""
        x = starts[torch.arange(self.paths) % len(starts)].to(self.simulator.like)
        states, actions = self.simulator.rollout(self.policy, State.start(x))
        return states._replace(net_reward=states.net_reward - self.policy.budget), actions

    @torch.no_grad()
    def objective(self, states: State, actions: Tensor) -> LogEstimate | None:
        """From the paths of `simulate`. None if the measure cannot score them."""
        risk, fit, paths = self.risk, self.env.fit, self.paths
        outcomes = states.at(-1).payoff(self.env).double() + self.policy.budget
        if not outcomes.isfinite().all() or (risk.positive and (outcomes <= 0).any()):
            return None
        here, taken = states.at(slice(-1)).flatten(), actions.flatten(0, 1)
        martingale = self.surprises(here, taken, states.at(slice(1, None)).flatten())
        budget = risk.budget(outcomes)
        plain = risk.utility(outcomes - budget)
        terms = min(plain, plain - martingale.view(-1, paths).sum(0), key=lambda each: each.var())
        simulated = risk.certainty(terms.mean(), budget, risk.score(outcomes))
        money = 1.0 if risk.has_budget else 1 / float(risk.slope(simulated))

        count = min(len(taken), self.work // (2 + 4 * len(fit.links)))
        order = torch.randperm(len(taken), generator=self.simulator.generator, device=taken.device)
        some, noise = order[:count], self.simulator.noise(count)
        found = sensitivity(
            self.simulator, self.value, self.scales, here.at(some), taken[some], noise
        )
        found = found.weighted(torch.full((count,), money * self.env.steps / count))
        change, influences, variance = _corrected(fit, found.gradients(fit))
        variance += money**2 * float(terms.var()) / paths
        variance += self.env.steps * (torch.finfo(actions.dtype).eps * float(simulated)) ** 2
        estimate = LogEstimate(float(simulated) + change, influences, variance)
        estimate = estimate.less_bias(-_misfit(fit, found))
        return estimate if math.isfinite(estimate.value + estimate.se) else None

    @torch.no_grad()
    def surprises(self, states: State, actions: Tensor, successors: State) -> Tensor:
        """J(next) less its mean under the fitted transitions, for each of [N] steps."""
        parts = []
        for some in torch.arange(len(actions), device=actions.device).split(CHUNK // 8):
            rule = replay_rule(self.simulator, len(some))
            after = successors.at(some)
            replays, weights = self.simulator.replay(
                states.at(some), actions[None, some], after.t, *rule
            )
            parts.append(
                self.value(after).value - (weights * self.value(replays).value).sum((0, 1))
            )
        return torch.cat(parts).nan_to_num(0.0, 0.0, 0.0)


def logged_objective(risk: RiskMeasure, outcomes: Tensor, whole: np.ndarray) -> LogEstimate | None:
    """The logging policy's, from the `outcomes` [E] of the episodes that are `whole` [E]."""
    outcomes = outcomes.cpu().double()[whole]
    if risk.positive and (outcomes <= 0).any():
        return None
    terms, influences = risk.influence(outcomes), outcomes.new_zeros(len(whole))
    influences[whole] = (terms - terms.mean()) / len(terms)
    estimate = LogEstimate(float(risk.score(outcomes)), influences, 0.0)
    return estimate if math.isfinite(estimate.value + estimate.se) else None


def _corrected(fit: TransitionFit, gradients: list[Tensor]) -> tuple[float, Tensor, float]:
    """Σαe, each episode's share [E] of it, and the variance of what the wide priors hide."""
    shares, hidden = torch.zeros_like(fit.rows.t), 0.0
    for each, gradient in zip(fit.regressions, gradients, strict=True):
        direction = each.wide.root @ (each.wide.root.T @ gradient)
        hidden += each.noise * float(each.wide.prior_precision @ direction**2)
        both = torch.stack([direction, each.wide.mean - each.best.mean], 1)
        for some, chunk in fit.rows.chunks():
            representer, explained = (each.design(chunk) @ both).T
            shares[some] += representer * each.weights[some] * (each.residuals[some] - explained)
    return correction(fit, gradients)[0], torch.bincount(fit.episode, shares), hidden


def _misfit(fit: TransitionFit, found: Sensitivity) -> float:
    """What the residuals of the nearest logged steps add, for each rate where that is not noise.

    No smooth term can follow a kink, and a good policy often sits on one.
    """
    pairs = len(found.values) // 2
    count, candidates = min(MATCHED, pairs), fit.rows.sample(CANDIDATES)
    slopes = found.slopes.unflatten(0, (2, pairs)).sum(0)[:count] * pairs / max(count, 1)
    own, logged = found.rows.at(slice(count)), fit.rows.at(candidates)
    own_points, points = (fit.terms.with_time(rows).float() for rows in (own, logged))
    most = min(NEIGHBOURS, len(points))
    nearest = [
        torch.cdist(part, points).topk(most, largest=False)[1] for part in own_points.split(128)
    ]
    near, total = candidates[torch.cat(nearest)], 0.0
    for i, link in enumerate(fit.links):
        weights = link.mean.weights[near]
        shares = (
            slopes[:, i, None] * weights / weights.sum(1, keepdim=True) * link.mean.residuals[near]
        )
        by_row = torch.bincount(near.flatten(), shares.flatten())
        if by_row.sum().abs() > MISFIT * by_row.norm():
            total += float(by_row.sum())
    return total
