"""Risk measures. Higher is better for every one. They know nothing about learning."""

from ctrsq.risk.base import RiskMeasure
from ctrsq.risk.oce import (
    OCE,
    CVaR,
    Exponential,
    Linear,
    MeanCVaR,
    MeanVariance,
    MonotoneMeanVariance,
)
from ctrsq.risk.utility import ExpectedUtility, Log, Power

__all__ = [
    "OCE",
    "CVaR",
    "ExpectedUtility",
    "Exponential",
    "Linear",
    "Log",
    "MeanCVaR",
    "MeanVariance",
    "MonotoneMeanVariance",
    "Power",
    "RiskMeasure",
]
