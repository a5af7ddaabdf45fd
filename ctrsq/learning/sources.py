"""Where paths come from, and how their increments are measured."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.fitting import Lesson
from ctrsq.learning.paths import Episodes
from ctrsq.learning.pilot import Pilot
from ctrsq.learning.schedule import Stage
from ctrsq.learning.settings import MAX_PATHS
from ctrsq.models import Model, QFunction, Scales, ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State, coarse_grid, time_grid

MEMORY = 0.5  # of J's trace, as a share of the horizon
MOST_ENTRIES = 2**24  # of the states and actions on an iteration's paths, which bounds the memory
WHOLE, STRIDES = 200, 64  # paths take every step if there are at most so many, and else strides


class Lessons(NamedTuple):
    value: Lesson
    q: Lesson
    residuals: Tensor  # [B], each path's summed δ
    q_residual: Tensor  # the root mean square of q's, over a horizon


class Source(ABC):
    paths: int  # in an iteration, unless the user says otherwise
    most_paths = MAX_PATHS  # that one process can hold
    budget_damping: float  # the share of the way that the budget moves in an iteration
    sharp = False  # whether it replays steps, and its plain paths follow the policy exactly

    def __init__(self, like: Tensor, generator: torch.Generator) -> None:
        self.like, self.generator = like, generator
        self.starts: State | None = None  # where earlier paths were, for later ones to start from
        self.episodes = 0  # used so far, by this process

    @abstractmethod
    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        """Set the scales' action offset and unit."""

    @abstractmethod
    def collect(
        self, q: QFunction, count: int, budget: float, spread: float, stage: Stage
    ) -> Episodes:
        """About `count` paths, whose budgets lie around `budget` at about the given `spread`."""

    @abstractmethod
    def measure(self, value: ValueFunction, q: QFunction, paths: Episodes, stage: Stage) -> Lessons:
        """The increments along those paths, under J and q as they stand."""

    def explodes(self, scales: Scales) -> bool:
        """Whether the first policy's paths do, so that learning must begin near the horizon."""
        return False

    def iterations(self, model: Model) -> int:
        """Of the first cycle."""
        return 2 * model.iterations

    def uniforms(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).uniform_(generator=self.generator)

    def normals(self, *shape: int) -> Tensor:
        return self.like.new_empty(shape).normal_(generator=self.generator)

    def draw(self, chances: Tensor, *shape: int) -> Tensor:
        """Indices of the given shape, in proportion to `chances` [N]."""
        cumulative = (chances.double() + 1e-30).cumsum(0)
        lots = self.uniforms(*shape).double() * cumulative[-1]
        return torch.searchsorted(cumulative, lots).clamp(max=len(chances) - 1)

    def state_dict(self) -> dict[str, Any]:
        return {"generator": self.generator.get_state(), "episodes": self.episodes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"])
        self.episodes = state["episodes"]


class Simulated(Source):
    """Paths of a simulator, on a grid that is as coarse as its dynamics allow."""

    def __init__(self, simulator: Simulator, exploration: float) -> None:
        super().__init__(simulator.like, simulator.generator)
        self.simulator, self.env, self.exploration = simulator, simulator.env, exploration
        wanted = self.env.steps if self.env.steps <= WHOLE else STRIDES
        self.strides = len(coarse_grid(simulator, wanted)) - 1
        entries = self.strides * (len(self.env.x0) + self.env.actions.size + 4)
        self.most_paths = min(max(MOST_ENTRIES // entries, 8), MAX_PATHS)

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        pilot = Pilot(self.simulator, risk, scales, time_grid(self.env.horizon, self.strides))
        pilot.run()
        self.episodes += pilot.episodes

    def later(self, states: State) -> State:
        """The same, with every eighth discounted from a later time, so that replanning has data."""
        if not self.env.discount:
            return states
        factors = torch.ones_like(states.t)
        most = min(self.env.discount * self.env.horizon, 0.7)
        factors[7::8] = (most * self.uniforms(len(factors))[7::8]).exp()
        return State(
            states.t, states.x, factors * states.net_reward, factors * states.discount_factor
        )
