"""Optimal solutions, computed from the true model. The learner never sees them."""

from ctrsq.envs import Env
from ctrsq.references import (
    band,
    grid,
    market_making,
    mean_variance,
    merton,
    retirement,
    riccati,
)
from ctrsq.references.base import Reference
from ctrsq.references.continuous import structured_parameters
from ctrsq.risk import RiskMeasure

__all__ = ["Reference", "find_reference", "structured_parameters"]

# Sharpest first. Each returns None for a problem that it cannot solve.
_SOLVERS = (
    mean_variance.solve,
    merton.solve,
    band.solve,
    riccati.solve_regulator,
    riccati.solve_execution,
    riccati.solve_fixed_schedule,
    market_making.solve,
    retirement.solve,
    grid.solve,
)


def find_reference(env: Env, risk: RiskMeasure) -> Reference | None:
    """The optimum of the Euler scheme on the env's grid, or None where no solver is sure of it."""
    return next(filter(None, (solve(env, risk) for solve in _SOLVERS)), None)
