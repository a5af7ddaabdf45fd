"""The regulator with an entropy bonus under the linear measure, exactly, on the env's grid.

Write the value to come as V = −px²/2 + c, and let g = e^(−δΔt). Holding a for a step is worth
Q = r·Δt + g·E V(next), a parabola in a of curvature kΔt, where k = action_cost + g·p·gain²·Δt.
The soft normalisation sets V = τΔt·log∫exp(Q/τΔt)da = max Q + τΔt·log(2πτ/k)/2. So the policy is
normal with variance τ/k around the hard solution's action, and only c depends on τ.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env, LinearQuadratic
from ctrsq.references.base import behaves_as
from ctrsq.risk import Linear, RiskMeasure
from ctrsq.rollout import State


class SoftSolution(NamedTuple):
    dt: float
    curvature: Tensor  # [steps + 1], p
    offset: Tensor  # [steps + 1], c
    feedback: Tensor  # [steps], the mean action over x
    variance: Tensor  # [steps]

    def value(self, state: State) -> Tensor:
        """J = b₀ + b₁V, at times on the grid."""
        step = (state.t / self.dt).round().long()
        to_come = self.offset[step] - self.curvature[step] * state.x[..., 0] ** 2 / 2
        return state.net_reward + state.discount_factor * to_come


def solve_soft(env: Env, risk: RiskMeasure, temperature: float) -> SoftSolution | None:
    if not (behaves_as(env, LinearQuadratic) and behaves_as(risk, Linear)):
        return None
    if not env.actions.unlimited:
        return None
    dt = env.horizon / env.steps
    decay, growth = math.exp(-env.discount * dt), 1 + env.growth * dt
    values, policies = [(env.terminal_cost, 0.0)], []
    for _ in range(env.steps):
        p, c = (decay * each for each in values[-1])
        k = env.action_cost + p * env.gain**2 * dt
        feedback = -p * env.gain * growth / k
        bonus = temperature * math.log(2 * math.pi * temperature / k) / 2 if temperature else 0.0
        curvature = p * growth**2 + (env.state_cost - k * feedback**2) * dt
        values.append((curvature, c + (bonus - p * env.sigma**2 / 2) * dt))
        policies.append((feedback, temperature / k))
    value, policy = (torch.tensor(rows[::-1], dtype=torch.float64).T for rows in (values, policies))
    return SoftSolution(dt, value[0], value[1], policy[0], policy[1])
