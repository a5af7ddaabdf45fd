"""The best constant action: what a policy must beat to have been worth learning.

Candidates are scored on one fixed set of 4,096 paths of 10 to 50 steps, or of more if the system is
stiff. Up to three free components are each searched over their whole range in turn, and set against
the corners. More than one are then polished together by SLSQP, with autograd where that agrees with
a finite difference.
"""

import math
from functools import partial

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.constant import Constant
from ctrsq.errors import CtrsqError
from ctrsq.references.numerics import search
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, Totals, coarse_grid
from ctrsq.rollout.hosting import on_cpu

_PATHS = 4096
_MOST_NUMBERS = 50_000_000  # in their noise; a fine grid with many noises gets fewer paths


def constant(action: Tensor) -> Actor:
    """The actor that always takes `action` [m]."""
    held = Constant(action.detach().cpu())
    return lambda state: held.like(state.x).expand(len(state.x), -1)


@torch.no_grad()
def best_constant(env: Env, risk: RiskMeasure, seed: int = 0) -> Tensor:
    """The best action [m] to hold throughout, in float64."""
    trial, actions = _Trial(on_cpu(env), risk, seed), env.actions
    action = actions.center()
    if actions.dimension <= 3:
        for component in range(actions.dimension):
            action = _search_component(trial, action, component)
    if 1 < actions.dimension <= 3 and actions.bounded:  # one line at a time can miss a corner
        tried = torch.cat([action[None], actions.grid(2)[0]])
        action = tried[trial(tried).argmax()]
    return action if actions.dimension == 1 else _polish(trial, action)


def precise_simulator(env: Env, seed: int = 0) -> Simulator:
    """An antithetic simulator on the CPU, in float64 unless the env's own tensors forbid it."""
    try:
        return Simulator(env, seed, dtype=torch.float64, antithetic=True)
    except CtrsqError:
        return Simulator(env, seed, dtype=torch.float32, antithetic=True)


class _Trial:
    """Scores constant actions [C, m], always on the same noise."""

    def __init__(self, env: Env, risk: RiskMeasure, seed: int) -> None:
        self.env, self.risk = env, risk
        self.simulator = simulator = precise_simulator(env, seed)
        affordable = max(10, min(50, 500 // max(simulator.noise_size, env.actions.size)))
        self.ends = coarse_grid(simulator, affordable)[1:].to(simulator.like)
        pairs = max(128, _MOST_NUMBERS // (2 * len(self.ends) * simulator.noise_size))
        self.paths = min(_PATHS, 2 * pairs)
        self.noise = _balanced_noise(simulator, len(self.ends), self.paths, seed)

    def __call__(self, actions: Tensor) -> Tensor:
        parts = [self.totals(part) for part in actions.split(4)]
        return Totals(*map(torch.cat, zip(*parts, strict=True))).score(self.risk)

    def totals(self, actions: Tensor) -> Totals:
        held = actions.to(self.noise).repeat_interleave(self.paths, 0)
        state = self.simulator.start(len(held))
        neutral = torch.zeros_like(state.t, dtype=torch.float64)
        for end, noise in zip(self.ends, self.noise, strict=True):
            neutral = neutral + state.neutral_gain(self.env, held, end)
            state = self.simulator.step(state, held, end, noise.repeat(len(actions), 1))
        return Totals(state.payoff(self.env).double(), neutral).split(len(actions))


def _balanced_noise(simulator: Simulator, steps: int, paths: int, seed: int) -> Tensor:
    """Noise [steps, paths, n] whose sums over time have exactly the right mean and covariance.

    Gaussian sums are also spread evenly, by a Sobol sequence. Both keep the search from fitting
    the luck of a small sample.
    """
    env, size = simulator.env, simulator.noise_size
    noise = simulator.noise(steps, paths // 2 if env.symmetric_noise else paths).double()
    sums = wanted = noise.sum(0) / math.sqrt(steps)
    if not env.overrides("draw_noise"):
        sobol = torch.quasirandom.SobolEngine(size, scramble=True, seed=seed)
        wanted = torch.special.ndtri(sobol.draw(len(sums), dtype=sums.dtype).clamp(min=1e-9))
    if not env.symmetric_noise:
        wanted = wanted - wanted.mean(0)
    variances, directions = torch.linalg.eigh(wanted.T @ wanted / len(wanted))
    wanted = wanted @ (directions * variances.clamp(min=1e-6).rsqrt()) @ directions.T
    noise = (noise + (wanted - sums) / math.sqrt(steps)).to(simulator.like)
    return torch.cat([noise, -noise], 1) if env.symmetric_noise else noise


def _search_component(trial: _Trial, action: Tensor, component: int) -> Tensor:
    actions = trial.env.actions

    def moved(values: Tensor) -> Tensor:
        free = action[: actions.dimension].repeat(len(values), 1)
        free[:, component] = values
        return actions.project(actions.from_free(free))

    low, high = actions.low[component], actions.high[component]
    points = search.spread_over(low, high, float(action[component]), 13)
    rounds = 4 if actions.dimension == 1 else 1
    best = moved(search.maximise_line(lambda values: trial(moved(values)), points, rounds)[None])
    scores = trial(torch.cat([best, action[None]]))
    return best[0] if scores[0] > scores[1] else action


def _polish(trial: _Trial, start: Tensor) -> Tensor:
    spread, base = trial.totals(start[None]).spread()[0], trial(start[None])[0]
    if not base.isfinite():
        return start
    unit = float(spread + 1e-3 * base.abs()) or 1.0

    def gain(actions: Tensor) -> Tensor:
        return (trial(actions) - base) / unit

    function = search.with_gradient(lambda action: gain(action[None])[0])
    iterations = 30
    if not any(_has_gradient(trial, start, aside) for aside in (0, 10)):
        function, iterations = partial(_differences, trial, base, unit), max(3, 60 // len(start))
    return search.ascend(function, trial.env.actions, start, iterations, 1e-5)[0]


def _has_gradient(trial: _Trial, action: Tensor, aside: int) -> bool:
    """Whether autograd runs through the env and the measure, and sees all of the slope.

    At a peak there is none to see, so it can also be looked for a few steps `aside`.
    """
    actions = trial.env.actions
    step = 1e-3 * action.abs().clamp(min=1.0) * torch.arange(1, len(action) + 1).sin()
    ends = actions.project(torch.stack([action - step, action + step]) + aside * step)
    try:
        _, gradient = search.with_gradient(lambda a: trial(a[None])[0])(ends.mean(0))
    except Exception:  # a user's env may leave torch, or work in place
        return False
    return bool(torch.isclose(gradient @ (ends[1] - ends[0]), trial(ends).diff()[0], 0.05, 0.0))


def _differences(trial: _Trial, base: Tensor, unit: float, action: Tensor) -> tuple[Tensor, Tensor]:
    """The gain over `base`, and its slopes by one-sided differences toward the set's inside."""
    actions = trial.env.actions
    steps = 1e-3 * action.abs().clamp(min=1.0)
    steps = torch.where(action + steps > action.new_tensor(actions.high), -steps, steps)
    gains = (trial(torch.cat([action[None], action + steps.diag()])) - base) / unit
    return gains[0], (gains[1:] - gains[0]) / steps
