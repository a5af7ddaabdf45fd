"""The martingale loss, the budget search and the training loop."""

from ctrsq.learning.divergence import Diverged
from ctrsq.learning.learner import Learner
from ctrsq.learning.loss import orthogonality_loss
from ctrsq.learning.settings import Settings

__all__ = ["Diverged", "Learner", "Settings", "orthogonality_loss"]
