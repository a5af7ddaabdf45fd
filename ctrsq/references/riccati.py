"""Linear dynamics with quadratic rewards, under exponential or linear utility.

The certainty equivalent of the rewards to come is xᵀPx + c, in money of time 0, and one Euler step
maps it to another such form: the risk-sensitive Riccati recursion, exact with any discount. Past a
critical risk aversion every policy scores −∞, and there is no reference.

Undiscounted execution under exponential utility is solved by a fixed schedule. The outcome of any
fixed schedule is Gaussian, where that utility equals mean-variance, so the same schedule is the
best fixed one under mean-variance. That is a lower bound: reacting to gains does better.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ctrsq.envs import Env, Execution, LinearQuadratic
from ctrsq.envs.constant import Constant
from ctrsq.references.base import Reference, behaves_as, step_index
from ctrsq.risk import Exponential, Linear, MeanVariance, RiskMeasure
from ctrsq.rollout import State, time_grid


def solve_regulator(env: Env, risk: RiskMeasure) -> Reference | None:
    if not behaves_as(env, LinearQuadratic):
        return None
    reward = [[-env.state_cost / 2, 0], [0, -env.action_cost / 2]]
    terminal = [[-env.terminal_cost / 2]]
    return _recurse(env, risk, [[env.growth, env.gain]], [env.sigma], reward, terminal)


def solve_execution(env: Env, risk: RiskMeasure) -> Reference | None:
    if not behaves_as(env, Execution):
        return None
    reward = [[0.0, 0, 0], [0, 0, 0.5], [0, 0.5, -env.impact]]
    terminal = [[-env.penalty, 0.5], [0.5, 0]]
    return _recurse(env, risk, [[0, 0, -1], [0, 0, 0]], [0, env.sigma], reward, terminal)


def solve_fixed_schedule(env: Env, risk: RiskMeasure) -> Reference | None:
    if not (behaves_as(env, Execution) and behaves_as(risk, MeanVariance)) or env.discount:
        return None
    schedule = solve_execution(env, Exponential(risk.alpha))
    if schedule is None:
        return None
    t, dt = time_grid(env.horizon, env.steps)[:-1], env.horizon / env.steps
    one_unit = State(t, t.new_tensor([1.0, 0.0]).expand(len(t), 2), 0 * t, 0 * t + 1)
    inventory = env.inventory * (1 - schedule.policy(one_unit)[:, 0] * dt).cumprod(0)
    variance = env.sigma**2 * dt * float(inventory.square().sum())
    mean = schedule.value + risk.alpha / 2 * variance
    return replace(schedule, budget=mean, method="the best fixed schedule", is_bound=True)


def _recurse(
    env: Env,
    risk: RiskMeasure,
    drift: ArrayLike,
    diffusion: ArrayLike,
    reward: ArrayLike,
    terminal: ArrayLike,
) -> Reference | None:
    """With v = (x, a): dx = drift·v dt + diffusion dW, r = vᵀ·reward·v and h = xᵀ·terminal·x."""
    if not env.actions.unlimited or not (behaves_as(risk, Exponential) or behaves_as(risk, Linear)):
        return None
    alpha = getattr(risk, "alpha", 0.0)
    dt, x0 = env.horizon / env.steps, np.array(env.x0)
    move = np.eye(len(x0), len(x0) + 1) + np.array(drift) * dt
    shock, earned = np.array(diffusion) * math.sqrt(dt), np.array(reward) * dt
    form, offset = math.exp(-env.discount * env.horizon) * np.array(terminal), 0.0
    gains = np.empty((env.steps, len(x0)))
    for step in reversed(range(env.steps)):
        exposure = form @ shock
        convexity = exposure @ shock
        room = 1 + 2 * alpha * convexity
        if not room > 0:
            return None
        offset += math.log1p(2 * alpha * convexity) / (2 * alpha) if alpha else convexity
        averse = form - 2 * alpha / room * np.outer(exposure, exposure)
        q = move.T @ averse @ move + math.exp(-env.discount * step * dt) * earned
        if not q[-1, -1] < 0:
            return None
        gains[step] = -q[-1, :-1] / q[-1, -1]
        form = q[:-1, :-1] + np.outer(q[-1, :-1], gains[step])
        form = (form + form.T) / 2
    value, table = float(x0 @ form @ x0 + offset), Constant(torch.from_numpy(gains))

    def act(state: State) -> Tensor:
        gain = table.like(state.x)[step_index(state.t, env.horizon, env.steps)]
        return (gain * state.x).sum(-1, keepdim=True)

    return Reference(value, value, act, "closed form (Riccati)") if math.isfinite(value) else None
