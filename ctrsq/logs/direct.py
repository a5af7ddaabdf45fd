"""The paper's direct route: the martingale conditions on the recorded steps themselves."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.observed import SingleSteps, observed_paths
from ctrsq.learning.paths import Episodes
from ctrsq.learning.schedule import Stage
from ctrsq.logs.files.format import TrajectoryLog
from ctrsq.logs.fit.behaviour import set_action_units
from ctrsq.logs.fit.rows import augment
from ctrsq.models import Model, QFunction, Scales
from ctrsq.risk import RiskMeasure

NONLINEARITY = 0.1  # see Scales
PASSES = 4.0  # over the log
WINDOW = 64  # steps; a longer episode is cut into pieces


class Logged(SingleSteps):
    """A log holds no b₀, so an episode is relabelled with a new budget each time it is drawn."""

    def __init__(self, env: Env, log: TrajectoryLog, like: Tensor, seed: int) -> None:
        super().__init__(like, torch.Generator(like.device).manual_seed(seed))
        self.env = env
        self.states, self.actions = augment(env, log, like)
        firsts, lasts = log.starts[:-1], log.starts[1:] - 1
        pieces = -((firsts - lasts) // WINDOW)
        within = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces)
        first = np.repeat(firsts, pieces) + WINDOW * within
        last = np.minimum(first + WINDOW, np.repeat(lasts, pieces))
        self.longest = int((last - first).max())
        self.first, self.last, self.final = (
            torch.as_tensor(rows, device=like.device)
            for rows in (first, last, np.repeat(lasts, pieces))
        )
        self.queue = self.first[:0]  # the pieces that this pass over the log has yet to use

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"queue": self.queue.clone()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.queue = state["queue"].to(self.like.device)

    def iterations(self, model: Model) -> int:
        """A fixed number of passes. Stopping early is what keeps a network from fitting noise."""
        return min(max(round(PASSES * len(self.first) / self.paths), 50), 400)

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        set_action_units(scales, self.states, self.actions)
        # Where a log is thin, only what holds elsewhere can place the peak of q.
        scales.nonlinearity.fill_(NONLINEARITY)

    def collect(
        self, q: QFunction, count: int, budget: float, spread: float, stage: Stage
    ) -> Episodes:
        while len(self.queue) < count:
            order = torch.randperm(
                len(self.first), generator=self.generator, device=self.like.device
            )
            self.queue = torch.cat([self.queue, order])
        pieces, self.queue = self.queue[:count], self.queue[count:]
        self.episodes += count
        return self.relabelled(pieces, budget + spread * self.normals(count))

    def relabelled(self, pieces: Tensor, budgets: Tensor | float) -> Episodes:
        """The chosen pieces, by index or by mask, from b₀ = −budget."""
        offsets = torch.arange(self.longest + 1, device=pieces.device)[:, None]
        rows = torch.minimum(self.first[pieces] + offsets, self.last[pieces])
        states, ends = (
            each._replace(net_reward=each.net_reward - budgets)
            for each in (self.states.at(rows), self.states.at(self.final[pieces]))
        )
        actions, neutral = self.actions[rows[:-1]], torch.zeros_like(states.t[1:])
        return observed_paths(states, actions, neutral, ends, lambda state: state.payoff(self.env))
