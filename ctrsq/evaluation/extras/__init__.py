"""What a kind of env adds to its scores: policies to compare with, and figures of its own."""

from ctrsq.evaluation.extras import hedging, market_making, retirement
from ctrsq.evaluation.extras.base import Extras, extras_of

__all__ = ["Extras", "extras_of", "hedging", "market_making", "retirement"]
