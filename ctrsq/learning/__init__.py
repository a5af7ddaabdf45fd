"""The martingale loss, the budget search and the training loop."""

from ctrsq.learning.learner import Learner
from ctrsq.learning.settings import Settings

__all__ = ["Learner", "Settings"]
