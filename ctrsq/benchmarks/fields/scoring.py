"""Scores on fixed paths in float64, from a simulator that shares no loop with the learner."""

import math

import numpy as np
import torch
from torch import Tensor

from ctrsq.benchmarks.fields.problem import Act, FieldProblem
from ctrsq.envs import Env

PATHS = 32_000
BLOCKS = 20  # the optimum is stored for each block of paths, so that standard errors are paired
SEED = 7_340_033


def noises(env: Env) -> int:
    return (env.schema.noises or 1) if env.overrides("next_state") else len(env.x0)


def step(env: Env, t: Tensor, x: Tensor, a: Tensor, z: Tensor) -> Tensor:
    """The next states. A `diffusion` must give each state a noise of its own."""
    dt = env.horizon / env.steps
    if env.overrides("next_state"):
        return env.next_state(t, x, a, torch.full_like(t, dt), z)
    return x + env.drift(t, x, a) * dt + env.diffusion(t, x, a) * math.sqrt(dt) * z


def bounds(env: Env, x: Tensor) -> tuple[Tensor, Tensor]:
    if env.schema.limits is not None:
        return env.schema.limits.bounds(x, env.actions)
    low, high = x.new_tensor([env.actions.low, env.actions.high])
    return low.expand(len(x), -1), high.expand(len(x), -1)


@torch.no_grad()
def block_scores(problem: FieldProblem, act: Act, paths: int = PATHS) -> Tensor:
    """Each block's part in the policy's score, `[BLOCKS]`. Their mean is that score."""
    env, random = problem.env(), np.random.default_rng(SEED)
    dt, x = env.horizon / env.steps, torch.tensor([env.x0] * paths, dtype=torch.float64)
    y, luck = x.new_zeros(paths), x.new_zeros(paths)
    for now in (k * dt for k in range(env.steps)):
        t, a = torch.full_like(y, now), torch.as_tensor(act(now, x, y)).to(x).clamp(*bounds(env, x))
        y = y + math.exp(-env.discount * now) * env.reward(t, x, a) * dt
        after = step(env, t, x, a, torch.from_numpy(random.standard_normal((paths, noises(env)))))
        luck += problem.martingale(now, x, after) if problem.martingale else 0
        x = after
    outcomes = y + math.exp(-env.discount * env.horizon) * env.terminal_reward(x) - luck
    budget = problem.risk.budget(outcomes)
    return budget + problem.risk.utility(outcomes - budget).view(BLOCKS, -1).mean(1)


def behind(best: Tensor, scores: Tensor, gain: float) -> tuple[float, float]:
    """The lead of some block scores over others as a share of the gain, and its standard error."""
    shares = (best - scores) / gain
    if not shares.isfinite().all():
        return math.inf, math.inf
    return float(shares.mean()), float(shares.std()) / math.sqrt(BLOCKS)
