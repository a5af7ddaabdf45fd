"""The objective: the measure of the outcome Z, plus the mean of the neutral reward."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.risk import Linear, RiskMeasure


class Totals(NamedTuple):
    """What each path has earned, discounted. Both are [..., B], in float64."""

    outcomes: Tensor  # Z
    neutral: Tensor  # ∫b₁·neutral_reward dt, which is zero for an env that has none

    def split(self, samples: int) -> "Totals":
        """A flat batch as [samples, B]."""
        return Totals(*(part.view(samples, -1) for part in self))

    def score(self, risk: RiskMeasure) -> Tensor:
        """Each sample's objective, or −∞ where the measure cannot score one of its paths."""
        invalid = ~(self.outcomes + self.neutral).isfinite()
        invalid = invalid | ((self.outcomes <= 0) & risk.positive)
        scores = risk.score(self.outcomes.masked_fill(invalid, 1.0)) + self.neutral.mean(-1)
        return scores.masked_fill(invalid.any(-1) | ~scores.isfinite(), -math.inf)

    def influence(self, risk: RiskMeasure) -> Tensor:
        """Terms [..., B] whose mean has, to first order, the sampling error of `score`."""
        return risk.influence(self.outcomes) + self.neutral

    def spread(self) -> Tensor:
        """Each sample's deviation. The two parts count apart, as one cannot hedge the other."""
        return torch.hypot(self.outcomes.std(-1), self.neutral.std(-1))


def check_measure(env: Env, risk: RiskMeasure) -> None:
    if env.overrides("neutral_reward") and not risk.has_budget:
        raise CtrsqError(
            f"{type(env).__name__} has a neutral_reward, which cannot be added to {risk!r}, as a "
            "sure amount does not simply add to that measure. Choose cvar, mean_cvar, mv, mmv, "
            "exponential, linear or an OCE of your own."
        )


def is_memoryless(env: Env, risk: RiskMeasure) -> bool:
    """Whether the best policy ignores b₀. Beside a neutral reward, φ′(b₀) is the price of risk."""
    return isinstance(risk, Linear) if env.overrides("neutral_reward") else risk.memoryless
