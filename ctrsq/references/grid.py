"""Backward induction, for any env with one state, one free action and Gaussian noise.

At each node the action is searched over its whole range and then refined, so rewards need not be
concave in it. Rough passes find where the optimal paths go and the budget. A fine pass follows,
and is checked twice: against a pass on half the nodes, and against a simulation of its own policy.
A problem that fails either check, such as one whose optimum is infinite, gets no reference.
The first check gives `Reference.error`, and allows a hundredth of the outcome's spread at most.

Past 100 steps, the value is extrapolated in the step size from solutions at 50 and 100, and the
policy is the one at 100. Running rewards are covered under exponential and linear utility only.
"""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.constant import Constant
from ctrsq.references.base import Reference, step_index
from ctrsq.references.best_constant import best_constant
from ctrsq.references.numerics import search
from ctrsq.references.numerics.induction import Chooser, Induction, Sweep, Worth, can_induct
from ctrsq.references.numerics.nodes import PilotPaths, pilot_paths
from ctrsq.references.numerics.spline import Axis
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, State
from ctrsq.rollout.hosting import attempt

_MOST_STEPS = 100
_POINTS = 241
_MOST_ERROR = 1e-2  # as a share of the outcome's spread


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not can_induct(env, risk) or env.actions.dimension != 1:
        return None
    return attempt("A reference by backward induction", _solve, env, risk)


def _locate(
    env: Env, risk: RiskMeasure, choose: Chooser, usual: Tensor
) -> tuple[PilotPaths, Sweep] | None:
    """Where the optimal paths go, and a rough solution, from two cheap passes."""
    first = pilot_paths(env, _explorer(env, usual), min(env.steps, _MOST_STEPS))
    if first is None:
        return None
    paths = first
    steps, budget = min(env.steps, 25), float(risk.budget(paths.outcomes))
    for rows, share in ((7, 0.7), (5, 0.2)):
        rough = Induction(env, risk, choose, paths, steps, 61, anchor=True)
        sweep = rough.run(budget, share * paths.unit, rows, share * paths.unit / 5)
        followed = pilot_paths(env, _actor(env, sweep), steps) if sweep else None
        if sweep is None or followed is None:
            return None
        # The best policy may have no spread at all, which is no guide to the problem's units.
        paths, budget = replace(followed, unit=max(followed.unit, first.unit / 10)), sweep.budget
        located = paths, sweep
    return located


def _solve(env: Env, risk: RiskMeasure) -> Reference | None:
    usual = env.actions.center() if env.actions.bounded else best_constant(env, risk)
    if len(_candidates(env, float(usual[0]))) < 3:  # the limits leave no room to search
        return None
    choose = partial(_choose, env, float(usual[0]))
    located = _locate(env, risk, choose, usual)
    if located is None:
        return None
    paths, sweep = located
    steps, unit = min(env.steps, _MOST_STEPS), paths.unit

    def refine(steps: int, points: int, near: Sweep | None) -> Sweep | None:
        if near is None:
            return None
        induction = Induction(env, risk, choose, paths, steps, points, anchor=True)
        return induction.run(near.budget, 0.04 * unit, 3, 2e-3 * unit)

    coarse = refine(steps, _POINTS // 2 + 1, sweep)
    fine = refine(steps, _POINTS, coarse)
    if coarse is None or fine is None:
        return None
    value, error, method = (
        fine.value,
        abs(fine.value - coarse.value) + fine.error,
        "backward induction",
    )
    if steps < env.steps:
        halved = refine(steps // 2, _POINTS // 2 + 1, coarse)
        if halved is None:
            return None
        correction = (coarse.value - halved.value) * (1 - steps / env.steps)
        value, error = value + correction, error + abs(correction) / 10
        method += f", extrapolated from {steps // 2} and {steps} steps"
    policy = _actor(env, fine)
    check = pilot_paths(env, policy, steps, paths=8192)
    if error > _MOST_ERROR * unit or check is None or not check.confirms(risk, fine.value):
        return None
    return Reference(value, fine.budget, policy, method, error=error)


def _candidates(env: Env, usual: float) -> Tensor:
    low, high = env.actions.low[0], env.actions.high[0]
    points = search.spread_over(low, high, usual, 21)
    idle = points.new_zeros(1).clamp(low, high)  # often the riskless action
    return torch.cat([points[points.abs() > 1e-9], idle]).unique()


def _choose(env: Env, usual: float, t: float, nodes: Tensor, worth: Worth) -> Tensor:
    """The best action at each node. Among equals, the one nearest to the usual action."""
    actions = env.actions

    def merit(free: Tensor) -> Tensor:
        free = free.expand(*nodes.shape, -1) if free.ndim == 1 else free
        values = worth(actions.from_free(free[..., None]))
        return values - (1e-13 * values.abs() + 1e-100) * (free - usual).abs()

    points = _candidates(env, usual)
    best = search.maximise_line(merit, points, rounds=2 if actions.bounded else 3)
    return actions.from_free(best[..., None])


def _explorer(env: Env, usual: Tensor) -> Actor:
    """Random actions about the usual one, whose paths show the problem's units."""
    actions, generator = env.actions, torch.Generator().manual_seed(0)
    size = (actions.high[0] - actions.low[0]) / 4 if actions.bounded else abs(float(usual[0])) / 2

    def act(state: State) -> Tensor:
        free = usual[0] + size * torch.randn(len(state.x), 1, generator=generator).to(state.x)
        return actions.project(actions.from_free(free))

    return act


def _actor(env: Env, sweep: Sweep) -> Actor:
    """Interpolates between the nodes' actions, except across a jump from one peak to another."""
    actions, (steps, points, _) = env.actions, sweep.actions.shape
    axes = sweep.axes
    tables = [Constant(part) for part in (*axes[:2], axes.nodes(), sweep.actions[..., 0])]
    jump = (actions.high[0] - actions.low[0]) / 3
    by_amount = actions.size > 1 and not actions.bounded  # such weights have a pole at no wealth

    def act(state: State) -> Tensor:
        x, step = state.x, step_index(state.t, env.horizon, steps)
        centres, scales, nodes, free = (table.like(x) for table in tables)
        left = Axis(centres[step], scales[step], points).position(x).clamp(0, points - 2).long()
        x0, x1, a0, a1 = (t[step[:, None], left + i] for t in (nodes, free) for i in (0, 1))
        share = ((x - x0) / (x1 - x0)).nan_to_num(0.0).clamp(0, 1)
        chosen = torch.lerp(a0, a1, torch.where((a1 - a0).abs() > jump, share.round(), share))
        if by_amount:
            chosen = torch.where(x == 0, chosen, torch.lerp(a0 * x0, a1 * x1, share) / x)
        return actions.project(actions.from_free(chosen))

    return act
