"""Pricing and hedging a short option."""

from ctrsq.envs.hedging.env import Hedging

__all__ = ["Hedging"]
