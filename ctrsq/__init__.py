"""Risk-sensitive reinforcement learning in continuous time.

Each name loads on first use, so that the command line answers before PyTorch has been imported.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "ctrsq.api": ["load", "replan", "train"],
    "ctrsq.envs": [
        "Box",
        "Env",
        "Execution",
        "Hedging",
        "Limits",
        "LinearQuadratic",
        "MarketMaking",
        "Portfolio",
        "Reals",
    ],
    "ctrsq.errors": ["CtrsqError", "CtrsqWarning"],
    "ctrsq.evaluation.policy_value": ["evaluate_policy"],
    "ctrsq.learning": ["Settings"],
    "ctrsq.learning.paper": ["PaperSettings"],
    "ctrsq.market.env": ["Market"],
    "ctrsq.market.prices": ["read_prices"],
    "ctrsq.market.walk": ["backtest"],
    "ctrsq.models": ["Policy"],
    "ctrsq.risk": [
        "CVaR",
        "ExpectedUtility",
        "Exponential",
        "Linear",
        "Log",
        "MeanCVaR",
        "MeanVariance",
        "MonotoneMeanVariance",
        "OCE",
        "Power",
        "RiskMeasure",
    ],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return getattr(import_module(_HOME_OF[name]), name)
    if f"ctrsq.{name}" in _HOMES:
        return import_module(f"ctrsq.{name}")
    raise AttributeError(f"module 'ctrsq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
