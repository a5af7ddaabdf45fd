"""Controlled SDEs and their action sets. They know nothing about learning."""

from ctrsq.envs.actions import ActionSet, Box, Reals, Weights
from ctrsq.envs.base import Env
from ctrsq.envs.execution import Execution
from ctrsq.envs.hedging import Hedging
from ctrsq.envs.limits import Limits
from ctrsq.envs.lq import LinearQuadratic
from ctrsq.envs.market_making import MarketMaking
from ctrsq.envs.portfolio.env import Portfolio
from ctrsq.envs.retirement import Retirement
from ctrsq.envs.schema import Schema

__all__ = [
    "ActionSet",
    "Box",
    "Env",
    "Execution",
    "Hedging",
    "Limits",
    "LinearQuadratic",
    "MarketMaking",
    "Portfolio",
    "Reals",
    "Retirement",
    "Schema",
    "Weights",
]
