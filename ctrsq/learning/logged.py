"""Transitions from recorded episodes. Neither the dynamics nor the behaviour's density is used."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.errors import CtrsqError
from ctrsq.learning.observed import SingleSteps
from ctrsq.learning.transitions import Transitions
from ctrsq.learning.units import Episodes
from ctrsq.models import Model, QFunction, Scales, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State, Trajectory
from ctrsq.rollout.log_file import Log

PLIANCY = 0.1  # see Scales
PASSES = 2.0  # over the log with full steps, and as many again of averaging
WINDOW = 64  # steps; a longer episode is cut into pieces


class Logged(SingleSteps):
    """A log holds no b₀, so an episode is relabelled with a new budget each time it is drawn."""

    def __init__(self, env: Env, log: Log, like: Tensor, seed: int) -> None:
        super().__init__(like, torch.Generator(like.device).manual_seed(seed))
        self.states, self.actions = _augment(env, log, like)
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
        return min(max(round(PASSES * len(self.first) / self.paths), 25), 200)

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        some = slice(None, None, len(self.actions) // 100_000 | 1)
        moves = (self.actions[some] - scales.neutral_action) * scales.lever(self.states.at(some))
        center = moves.median(0).values
        unit = 1.25 * (moves - center).abs().mean(0)
        if scales.problem.actions.dimension < len(unit):  # tied components must share a unit
            unit = unit.median().expand_as(unit)
        # Where a log is thin, only what holds elsewhere can place the peak of q.
        scales.pliancy.fill_(PLIANCY)
        scales.action_offset.copy_(center)
        scales.action_unit.copy_(torch.where(unit > 0, unit, 1.0))

    def follow_scales(
        self, value: ValueFunction, q: QFunction, seen: Episodes, payoff: Payoff
    ) -> None:
        """A log's scales are the same whatever the policy."""

    def draw(self, q: QFunction, budgets: Tensor) -> tuple[Transitions, State]:
        while len(self.queue) < len(budgets):
            order = torch.randperm(len(self.first), generator=self.generator, device=budgets.device)
            self.queue = torch.cat([self.queue, order])
        pieces, self.queue = self.queue[: len(budgets)], self.queue[len(budgets) :]
        self.episodes += len(budgets)
        return self.relabelled(pieces, budgets)

    def relabelled(self, pieces: Tensor, budgets: Tensor | float) -> tuple[Transitions, State]:
        """The chosen pieces, by index or by mask, from b₀ = −budget."""
        offsets = torch.arange(self.longest + 1, device=pieces.device)[:, None]
        rows = torch.minimum(self.first[pieces] + offsets, self.last[pieces])
        states, ends = (
            each._replace(net_reward=each.net_reward - budgets)
            for each in (self.states.at(rows), self.states.at(self.final[pieces]))
        )
        return Transitions.observed(Trajectory(states, self.actions[rows[:-1]])), ends


def _augment(env: Env, log: Log, like: Tensor) -> tuple[State, Tensor]:
    """Every row's augmented state, with no budget yet, and its action."""
    t, x, a = (torch.tensor(column) for column in (log.t, log.x, log.a))
    if t.min() < 0 or t.max() > env.horizon * (1 + 1e-6):
        raise CtrsqError(
            f"The log's times run from {t.min():g} to {t.max():g}, but they must lie between 0 "
            f"and the horizon, {env.horizon:g}. Set env.horizon, or count t from each start."
        )
    if t.max() < env.horizon * 0.9:
        raise CtrsqError(
            f"No episode of the log gets past t = {t.max():g}, so nothing is known about the time "
            f"up to the horizon, {env.horizon:g}. Set env.horizon."
        )
    firsts, lasts = torch.tensor(log.starts[:-1]), torch.tensor(log.starts[1:] - 1)
    a[lasts] = a[lasts - 1]  # these rows only pad, with steps of no length
    if env.actions.dimension < env.actions.size and (worst := (a.sum(1) - 1).abs().max()) > 0.01:
        raise CtrsqError(
            "The log's a columns must be every holding's weight, but their sum is off 1 by "
            f"{worst:.3g}."
        )
    if log.reward is None:
        rate = env.reward(t.to(like), x.to(like), a.to(like)).cpu()
    else:
        rate = torch.tensor(log.reward)
    discount_factor = torch.exp(-env.discount * t)
    earned = discount_factor * rate * t.diff(append=t[-1:])
    earned[lasts] = 0
    before = earned.cumsum(0) - earned
    so_far = before - before[firsts].repeat_interleave(lasts - firsts + 1)
    states = State(t.clamp(max=env.horizon), x, so_far, discount_factor)
    return states.map(lambda field: field.to(like)), a.to(like)
