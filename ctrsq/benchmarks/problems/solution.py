"""A problem with a known solution, and the score of any policy on it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.references.best_constant import best_constant
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, time_grid

_STREAM = 0x50171E  # mixed into the seed, so that no path was seen in training
_RADII = 4096

Tables = dict[int, Tensor]  # the values [steps, *points] of each lattice, which are slow to find


class Solution(NamedTuple):
    """Both functions take the number of the step, and states [B] at that step's time."""

    optimum: float
    budget: float
    value: Callable[[int, State], Tensor]  # the optimal J, in float64
    action: Callable[[int, State], Tensor]
    paths: int = 1024  # on which following `action` takes about a second
    constant: Callable[[], Tensor] | None = None  # the best action, if the solver knows a shortcut


class ScoreEstimate(NamedTuple):
    value: float
    se: float
    spread: float  # the standard deviation of the outcome


def aversion(risk: RiskMeasure) -> float:
    """α under exponential utility, and 0 under any other measure."""
    return getattr(risk, "alpha", 0.0) if risk.memoryless else 0.0


@dataclass(frozen=True)
class Solved:
    env: Env
    risk: RiskMeasure
    solution: Solution

    def optimal_policy(self, state: State) -> Tensor:
        step = round(float(state.t[0]) / self.env.horizon * self.env.steps)
        shifted = state._replace(net_reward=state.net_reward - self.solution.budget)
        return self.solution.action(step, shifted.map(Tensor.double)).to(state.x)

    def best_constant(self) -> Tensor:
        shortcut = self.solution.constant
        return shortcut() if shortcut else best_constant(self.env, self.risk)

    def score(self, policy: Actor, paths: int, seed: int = 0) -> tuple[float, float]:
        """The policy's objective on fresh paths, and its standard error. −∞ if a path overflows."""
        return next(self.estimates(policy, paths, seed))[:2]

    def estimates(
        self, policy: Actor, paths: int, seed: int = 0, pairs: int = 4
    ) -> Iterator[ScoreEstimate]:
        """Ever sharper scores, each on `paths` more fresh paths than the last.

        Near the optimum the optimal J, as a control variate, leaves little noise. Far from it the
        plain outcomes may be the sharper estimate, and are then used.
        """
        simulator = Simulator(self.env, seed ^ _STREAM, dtype=torch.float64)
        samples = torch.empty(2, 0, dtype=torch.float64)
        while True:
            samples = torch.cat([samples, self._walk(simulator, policy, paths, pairs)], 1)
            outcomes, utilities = samples
            if not outcomes.isfinite().all():
                yield ScoreEstimate(-math.inf, math.inf, math.inf)
                continue
            plain = float(self.risk.score(outcomes)), _error(self.risk.influence(outcomes))
            controlled = self._controlled(outcomes, utilities)
            value, error = controlled if controlled[1] < plain[1] else plain
            yield ScoreEstimate(value, error, float(outcomes.std()))

    @torch.no_grad()
    def _walk(self, simulator: Simulator, policy: Actor, paths: int, pairs: int) -> Tensor:
        """Each path's outcome Z, and a term whose mean is that of φ(Z − budget), as [2, paths].

        Each step adds the expected change of the optimal J, from `pairs` of mirrored replays, in
        place of the observed one. That is unbiased even where J is not exact.
        """
        env, state = self.env, simulator.start(paths)

        def value(step: int, states: State) -> Tensor:
            flat = states._replace(net_reward=states.net_reward - self.solution.budget).flatten()
            if step == env.steps:
                return self.risk.utility(flat.payoff(env)).view_as(states.t)
            return self.solution.value(step, flat).view_as(states.t)

        now = total = value(0, state)
        for step, end in enumerate(time_grid(env.horizon, env.steps)[1:]):
            action, rule = policy(state), _rule(simulator, paths, pairs)
            successors, weights = simulator.replay(state, action[None], end, *rule)
            state = simulator.step(state, action, end, simulator.noise(paths))
            if not (successors.x.isfinite().all() and state.x.isfinite().all()):
                return total.new_full((2, paths), -math.inf)
            total = total + (weights * value(step + 1, successors)).sum(0)[0] - now
            now = value(step + 1, state)
        return torch.stack([state.payoff(env), total])

    def _controlled(self, outcomes: Tensor, utilities: Tensor) -> tuple[float, float]:
        risk, budget = self.risk, self.solution.budget
        if alpha := aversion(risk):
            ratio = 1 - alpha * float(utilities.mean())  # E e^(−α(Z − budget))
            if not ratio > 0:
                return -math.inf, math.inf
            return budget - math.log(ratio) / alpha, _error(utilities) / ratio
        own = float(risk.budget(outcomes))  # which differs from the optimum's, as the policy does
        terms = utilities + risk.utility(outcomes - own) - risk.utility(outcomes - budget)
        return own + float(terms.mean()), _error(terms)


def _rule(simulator: Simulator, paths: int, pairs: int) -> tuple[Tensor, Tensor]:
    """The noises 0 and ±ρu [1 + 2·pairs, paths, n], and their weights.

    With random directions u and ρ² ~ χ²(n + 2), the weighted sum estimates any expectation without
    bias (Genz and Monahan's radial rule), at the same cost for any n. The radii are stratified.
    """
    size = simulator.replay_size
    noises = simulator.normals(pairs, paths, size)
    within = torch.randint(_RADII, (pairs, paths), generator=simulator.generator)
    squared = _squared_radii(size, pairs).gather(1, within)
    arms = noises * (squared / noises.square().sum(2)).sqrt()[..., None]
    shares = size / (2 * pairs * squared)
    weights = torch.cat([1 - 2 * shares.sum(0, keepdim=True), shares, shares])
    return torch.cat([torch.zeros_like(arms[:1]), arms, -arms]), weights


@cache
def _squared_radii(size: int, strata: int) -> Tensor:
    """Evenly spaced quantiles of χ²(size + 2), [strata, _RADII]."""
    chances = (np.arange(strata * _RADII) + 0.5) / (strata * _RADII)
    return torch.from_numpy(chdtri(size + 2, chances)).view(strata, -1)


def _error(terms: Tensor) -> float:
    return float(terms.std()) / math.sqrt(len(terms))
