"""Where transitions come from."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.settings import MAX_PATHS
from ctrsq.learning.transitions import Transitions
from ctrsq.learning.update import Style
from ctrsq.models import Model, QFunction, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State


class Batch(NamedTuple):
    steps: Transitions
    ends: State  # [B], where each episode stopped

    def episodes(self, index: Tensor) -> "Batch":
        return Batch(self.steps.episodes(index), self.ends.at(index))


class Source(ABC):
    style: Style
    paths: int  # in an update, unless the user says otherwise
    most_paths = MAX_PATHS  # that one process can hold
    updates = 2  # in an iteration

    def __init__(self, like: Tensor, generator: torch.Generator) -> None:
        self.like, self.generator = like, generator
        self.episodes = 0  # used so far, by this process

    @abstractmethod
    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        """Set the scales' action offset and unit."""

    @abstractmethod
    def collect(self, q: QFunction, budgets: Tensor) -> Batch:
        """One episode from b₀ = −budget for each of `budgets` [B]."""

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
