"""Controlled SDEs and their action sets. They know nothing about learning."""

from ctrsq.envs.actions import ActionSet, Box, Reals, Weights
from ctrsq.envs.base import Env
from ctrsq.envs.execution import Execution
from ctrsq.envs.limits import Limits
from ctrsq.envs.lq import LinearQuadratic
from ctrsq.envs.portfolio import Portfolio
from ctrsq.envs.schema import Schema

__all__ = [
    "ActionSet",
    "Box",
    "Env",
    "Execution",
    "Limits",
    "LinearQuadratic",
    "Portfolio",
    "Reals",
    "Schema",
    "Weights",
]
