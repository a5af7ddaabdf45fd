"""Maximisers over an action set: global along a line, and local in any dimension."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import ActionSet

Differentiated = Callable[[Tensor], tuple[Tensor, Tensor]]  # an action to a value and its gradient


def spread_over(low: float, high: float, around: float, points: int) -> Tensor:
    """Rising candidates: even over a range, or, where it has no end, geometric about `around`."""
    if math.isfinite(high - low):
        return torch.linspace(low, high, points, dtype=torch.float64)
    unit = max(abs(around), 1e-2) / 2
    ends = [math.asinh(max(-1e7, min(1e7, (end - around) / unit))) for end in (low, high)]
    spaced = torch.linspace(ends[0], ends[1], 2 * points - 1, dtype=torch.float64)
    return (around + unit * spaced.sinh()).clamp(low, high)


def parabola(points: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The top of the parabola through three points [..., 3], or the middle one if it has none."""
    slopes = values.diff() / points.diff()
    curvature = slopes.diff()[..., 0] / (points[..., 2] - points[..., 0])
    slope = slopes[..., 0] + curvature * (points[..., 1] - points[..., 0])
    shift = torch.where(curvature < 0, -slope / (2 * curvature), 0.0).nan_to_num(0.0, 0.0, 0.0)
    return points[..., 1] + shift, values[..., 1] + (slope * shift / 2).nan_to_num(0.0)


def maximise_line(function: Callable[[Tensor], Tensor], points: Tensor, rounds: int) -> Tensor:
    """The best point [...] of many problems at once, each starting from rising `points` [C].

    `function` maps points [..., C] to values. Each round tries the top of a parabola through the
    best point so far, and the middle of the interval on either side. NaN counts as worst.
    """
    values = function(points).nan_to_num(-math.inf, -math.inf, -math.inf)
    points, sides = points.expand_as(values), torch.tensor([-1, 0, 1])
    for _ in range(rounds):
        around = values.argmax(-1, keepdim=True).clamp(1, values.shape[-1] - 2) + sides
        points, values = points.gather(-1, around), values.gather(-1, around)
        top = parabola(points, values)[0].clamp(points[..., 0], points[..., 2])[..., None]
        top = torch.where((top == points).any(-1, keepdim=True), _inside(points), top)
        trials = torch.cat([top, (points[..., 1:] + points[..., :-1]) / 2], -1)
        tried = function(trials).nan_to_num(-math.inf, -math.inf, -math.inf)
        points, order = torch.cat([points, trials], -1).sort(-1)
        values = torch.cat([values, tried], -1).gather(-1, order)
    return points.gather(-1, values.argmax(-1, keepdim=True))[..., 0]


def with_gradient(function: Callable[[Tensor], Tensor]) -> Differentiated:
    def differentiated(action: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            action = action.detach().requires_grad_()
            value = function(action)
            return value.detach(), torch.autograd.grad(value, action)[0]

    return differentiated


def ascend(
    function: Differentiated, actions: ActionSet, start: Tensor, iterations: int, tolerance: float
) -> tuple[Tensor, bool]:
    """The best action that SLSQP meets on its way up from `start`, and whether it converged."""
    from scipy import optimize

    units = start.abs().clamp(min=1.0)
    best = (-math.inf, start)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        action = actions.project(torch.tensor(scaled) * units)
        value, gradient = function(action)
        if not (value.isfinite() and gradient.isfinite().all()):
            return 1e3 - best[0], np.zeros_like(scaled)
        if value > best[0]:
            best = (float(value), action)
        return -float(value), -(gradient * units).numpy()

    result = optimize.minimize(
        loss,
        (start / units).numpy(),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(actions.low / units.numpy(), actions.high / units.numpy()),
        constraints=sum_constraints(actions, units.numpy()),
        options={"maxiter": iterations, "ftol": tolerance},
    )
    return best[1], bool(result.success)


def sum_constraints(actions: ActionSet, units: np.ndarray) -> list[Any]:
    """The set's limits on sums, for SciPy, where an action is `units` times the variables."""
    from scipy import optimize

    positions = np.arange(actions.size)
    return [
        optimize.LinearConstraint(units * np.isin(positions, members), low, high)
        for members, low, high in actions.sums
    ]


def _inside(points: Tensor) -> Tensor:
    """A point a little to the right of the middle one of three, so that none is tried twice."""
    return 0.9 * points[..., 1:2] + 0.1 * points[..., 2:]
