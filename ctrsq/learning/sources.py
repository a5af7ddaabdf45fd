"""Where episodes come from, and so how J and q learn from them."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.settings import MAX_PATHS
from ctrsq.learning.units import Episodes
from ctrsq.models import Model, QFunction, Scales, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State


class Source(ABC):
    """`learn` works on the episodes that were collected last."""

    paths: int  # in an iteration, unless the user says otherwise
    most_paths = MAX_PATHS  # that one process can hold
    budget_spread: float  # of the episodes' budgets, as a share of the outcome's spread
    budget_damping: float  # the share of the way that the budget moves in an iteration
    follows_budget = True  # whether a new budget leads the episodes to new states
    env: Env | None = None  # that the episodes are simulated in, if they are

    def __init__(self, like: Tensor, generator: torch.Generator) -> None:
        self.like, self.generator = like, generator
        self.episodes = 0  # used so far, by this process

    @abstractmethod
    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        """Set the scales' action offset and unit."""

    @abstractmethod
    def collect(self, q: QFunction, budgets: Tensor) -> Episodes:
        """One episode from b₀ = −budget for each of `budgets` [B]."""

    @abstractmethod
    def learn(self, value: ValueFunction, q: QFunction, rate: float) -> Tensor:
        """Move J and q by `rate` of a step.

        Returns the mean and the root mean square of an episode's summed δ, and the root mean
        square of q's residual over a horizon, all before the step.
        """

    @abstractmethod
    def follow_scales(
        self, value: ValueFunction, q: QFunction, seen: Episodes, payoff: Payoff
    ) -> None:
        """Keep the scales near those of the episodes."""

    def begin(self, value: ValueFunction, q: QFunction, paths: int, payoff: Payoff) -> Episodes:
        """Episodes of the first policy, from which the scales are set."""
        return self.collect(q, self.like.new_zeros(paths))

    def first_state(self) -> State | None:
        """Where the last episodes began [1], with b₀ = 0, if that may not be the env's start."""
        return None

    def misfit(self, rms: float, spread: float) -> float:
        """How far J is from a martingale, as a share of the `spread`; 0 where noise hides that."""
        return 0.0

    def iterations(self, model: Model) -> int:
        """Of full steps at least, and as many again of averaging."""
        return model.iterations

    def uniforms(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).uniform_(generator=self.generator)

    def normals(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).normal_(generator=self.generator)

    def state_dict(self) -> dict[str, Any]:
        return {"generator": self.generator.get_state(), "episodes": self.episodes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"])
        self.episodes = state["episodes"]
