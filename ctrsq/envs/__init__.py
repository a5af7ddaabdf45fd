"""Controlled SDEs and their action sets. They know nothing about learning."""

from ctrsq.envs.actions import ActionSet, Box, Reals, Weights
from ctrsq.envs.base import Env
from ctrsq.envs.execution import Execution
from ctrsq.envs.lq import LinearQuadratic
from ctrsq.envs.portfolio import Portfolio

__all__ = [
    "ActionSet",
    "Box",
    "Env",
    "Execution",
    "LinearQuadratic",
    "Portfolio",
    "Reals",
    "Weights",
]
