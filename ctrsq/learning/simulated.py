"""What all learning from a simulator shares: the grid of its paths, their starts and the pilot."""

from typing import Any

from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.pilot import ActionSearch, constant_offset
from ctrsq.learning.sources import Source
from ctrsq.models import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, time_grid
from ctrsq.rollout.strides import FINEST, STRIDE_ERROR, steps_up_to, stride_errors

STRIDES = 50  # of a path, at first


class Simulated(Source):
    """Episodes on a grid that is as coarse as the dynamics and the policy allow."""

    most_whole = STRIDES  # steps, up to which paths take every one

    def __init__(self, simulator: Simulator, exploration: float) -> None:
        super().__init__(simulator.like, simulator.generator)
        self.simulator, self.exploration = simulator, exploration
        self.env = env = simulator.env
        self.actions, self.horizon = env.actions, env.horizon
        self.steps = steps_up_to(simulator, FINEST)
        whole = simulator.fixed_step or self.steps <= self.most_whole
        self.strides = self.steps if whole else STRIDES
        self.times = time_grid(self.horizon, self.steps).to(self.like)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"strides": self.strides}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.strides = state["strides"]

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        def neutral(state: State) -> Tensor:
            return constant_offset(scales, state, scales.action_offset)

        if self.strides < self.steps:
            trail = self.simulator.rollout(neutral, self.start(self.like.new_zeros(16)), self.times)
            self.refine(neutral, trail.states.at(slice(-1)).flatten())
        times = time_grid(self.horizon, self.strides).to(self.like)
        search = ActionSearch(self.simulator, risk, scales, times)
        search.run()
        self.episodes += search.episodes

    def refine(self, actor: Actor, states: State) -> None:
        """Halve the stride while one stride and two half strides lead to different places."""
        states = states.at(slice(None, None, len(states.t) // 256 | 1))
        while self.strides < self.steps:
            errors = stride_errors(self.simulator, actor, states, self.horizon / self.strides)
            if ranks.average([errors.mean(0).max()])[0] <= STRIDE_ERROR:
                return
            self.strides = min(2 * self.strides, self.steps)

    def start(self, budgets: Tensor) -> State:
        """Every eighth episode is discounted from a later time, so that replanning has data."""
        self.episodes += len(budgets)
        state = self.simulator.start(len(budgets), budgets)
        if discount := self.simulator.env.discount:
            later = self.uniforms(len(budgets))[7::8] * min(discount * self.horizon, 0.7)
            state.discount_factor[7::8] = later.exp()
        return state._replace(net_reward=state.net_reward * state.discount_factor)
