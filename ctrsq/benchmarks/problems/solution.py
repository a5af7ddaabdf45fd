"""A problem with a known solution, and how far a policy falls short of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.cubature import replay_noise
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, time_grid

_STREAM = 0x50171E  # mixed into the seed, so that no path was seen in training


class Solution(NamedTuple):
    """Both functions take the number of the step, and states [B] at that step's time."""

    optimum: float
    budget: float
    value: Callable[[int, State], Tensor]  # the optimal J, in float64
    action: Callable[[int, State], Tensor]


@dataclass(frozen=True)
class Solved:
    env: Env
    risk: RiskMeasure
    solution: Solution

    def optimal_policy(self, state: State) -> Tensor:
        step = round(float(state.t[0]) / self.env.horizon * self.env.steps)
        shifted = state._replace(net_reward=state.net_reward - self.solution.budget)
        return self.solution.action(step, shifted.map(Tensor.double)).to(state.x)

    @torch.no_grad()
    def score(self, policy: Actor, paths: int, seed: int = 0) -> tuple[float, float]:
        """The policy's objective on fresh paths, and its standard error.

        Each step adds the expected change of the optimal J in place of the observed one. That is
        unbiased even where J is not exact, and it has no noise for the optimal policy. Where the
        measure has a budget it is the optimum's, which can only understate the objective.
        """
        env, risk, (_, budget, value, _) = self.env, self.risk, self.solution
        simulator = Simulator(env, seed ^ _STREAM, dtype=torch.float64)
        state = simulator.start(paths)

        def valued(step: int, states: State) -> Tensor:
            flat = states._replace(net_reward=states.net_reward - budget).flatten()
            last = step == env.steps
            return (risk.utility(flat.payoff(env)) if last else value(step, flat)).view_as(states.t)

        total = valued(0, state)
        for step, end in enumerate(time_grid(env.horizon, env.steps)[1:]):
            action = policy(state)
            noises, weights = (each[:, 0] for each in replay_noise(simulator, 1, paths))
            replays = simulator.step(state, action, end, noises)
            total = total + (weights * valued(step + 1, replays)).sum(0) - valued(step, state)
            state = simulator.step(state, action, end, simulator.noise(paths))
        mean, error = float(total.mean()), float(total.std()) / math.sqrt(paths)
        if alpha := risk.alpha if hasattr(risk, "alpha") and risk.memoryless else 0.0:
            ratio = 1 - alpha * mean  # E e^(−α(Z − budget))
            if not ratio > 0:
                return -math.inf, math.inf
            return budget - math.log(ratio) / alpha, error / ratio
        return budget + mean, error
