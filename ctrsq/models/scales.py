"""The units in which a problem's states, actions and outcomes are of order one."""

import math

import torch
from torch import Tensor, nn

from ctrsq.models.problem import Problem
from ctrsq.rollout import State

SUDDEN = 0.03  # the share of the horizon that counts as its last moments


class Scales(nn.Module):
    """Centers and spreads, measured on episodes. A value and a q-function share one instance."""

    neutral_action: Tensor  # [m], the center of the action set
    action_offset: Tensor  # [m], from there to the first policy; an amount if `problem.amounts`
    feedback: Tensor  # [d, m], which that policy adds for each unit of x − x₀; 0 unless frozen
    origin: Tensor  # [d], x₀
    freedom: Tensor  # 1, or 0 to hold a network to the first policy
    action_unit: Tensor  # [m], a change of action that matters; likewise
    additive: Tensor  # [d], the worth of states that only add to the outcome; 0 unless frozen
    center: Tensor  # [d + 2], of x, then b₀, then b₁h(x)
    spread: Tensor  # [d + 2]
    outcome_spread: Tensor  # of Z
    gain_spread: Tensor  # of what an episode has yet to gain, around the baseline
    widest: Tensor  # [d + 2], the most to which exploring may widen a spread; 0 until known
    trend: Tensor  # the usual rise of b₀ in a unit of time
    baseline: Tensor  # [4], the usual gain to come: on each of `gain_terms`, then the neutral one

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = problem
        size, actions = len(problem.x0), problem.actions
        for name, initial in {
            "neutral_action": actions.center(),
            "action_offset": torch.zeros(actions.size),
            "feedback": torch.zeros(size, actions.size),
            "origin": torch.tensor(problem.x0, dtype=torch.float64),
            "freedom": torch.ones(()),
            "pliancy": torch.ones(()),  # the stored name of `nonlinearity`
            "action_unit": torch.ones(actions.size),
            "center": torch.zeros(size + 2),
            "spread": torch.ones(size + 2),
            "outcome_spread": torch.ones(()),
            "gain_spread": torch.ones(()),
        }.items():
            self.register_buffer(name, initial.double())
        for name, shape, stored in (
            ("additive", (size,), problem.frozen and not problem.compact),
            ("trend", (), not problem.frozen),
            ("baseline", (4,), not problem.frozen),
            ("widest", (size + 2,), not problem.frozen),
        ):
            self.register_buffer(name, torch.zeros(shape).double(), persistent=stored)
        self.state_size = size + (not problem.memoryless)
        self.clock_size = 2 + (problem.discount > 0)

    @property
    def nonlinearity(self) -> Tensor:
        """A factor on how much a compact network's coefficients vary with the state."""
        return self.get_buffer("pliancy")

    def folded(self, state: State) -> State:
        """The same state, with the worth of its additive components moved into b₀."""
        if not self.problem.frozen or self.problem.compact:
            return state
        x, so_far = state.x * (self.additive == 0), state.net_reward + state.x @ self.additive
        return state._replace(x=x, net_reward=so_far)

    def standardize(self, state: State) -> Tensor:
        """x, and b₀ where it matters, as [state_size, ...]."""
        state = self.folded(state)
        rows = list(state.x.unbind(-1))
        if not self.problem.memoryless:
            rows.append(state.net_reward - self.trend * state.t)
        column = (-1, *[1] * state.t.ndim)
        center, spread = self.center[: len(rows)], self.spread[: len(rows)]
        return (torch.stack(rows) - center.reshape(column)) / spread.reshape(column)

    def time_left(self, state: State) -> Tensor:
        """(T − t)/T, which is exactly 0 at the horizon."""
        return ((self.problem.horizon - state.t) / self.problem.horizon).clamp(min=0)

    def clock(self, state: State) -> Tensor:
        """[clock_size, ...]. The logarithm resolves the last moments, where values change fast."""
        left = self.time_left(state)
        features = [3 * left - 1.5, torch.log(left + 0.01) * 0.7 + 0.8]
        return torch.stack(features + self.lateness(state))

    def lateness(self, state: State) -> list[Tensor]:
        """With a discount, one feature that is 0 unless b₁ counts from a later start than t = 0."""
        discount = self.problem.discount
        return [state.discount_factor * torch.exp(discount * state.t) - 1] if discount else []

    def lever(self, state: State) -> Tensor:
        """What turns an action into the quantity that is learned: wealth or 1, as [..., 1]."""
        wealth = state.x[..., :1]
        if not self.problem.amounts:
            return torch.ones_like(wealth)
        tiny = 1e-9 * self.spread[0]
        return torch.where(wealth.abs() < tiny, tiny, wealth)

    def first_move(self, state: State) -> Tensor:
        """The first policy's change to the neutral action, times the lever: [..., m]."""
        return self.action_offset + (state.x - self.origin) @ self.feedback

    def action(self, state: State, move: Tensor) -> Tensor:
        """The neutral action with a `move` [..., m], which is an amount if `problem.amounts`."""
        return self.neutral_action + (move / self.lever(state) if self.problem.amounts else move)

    def gain_terms(self, state: State, payoff: Tensor) -> Tensor:
        """[3, ...], of which the gain to come is roughly a sum. All vanish at the horizon.

        The first lets J drop a steep terminal reward, where control keeps the state away from it.
        """
        left, b1 = self.time_left(state), state.discount_factor
        early, terminal = left / (left + SUDDEN), payoff - state.net_reward - self.center[-1]
        return torch.stack([early * terminal, b1 * early, b1 * left])

    def within_limits(self, unit: Tensor) -> Tensor:
        """A unit of action [m], cut to half the width of the action set."""
        actions = self.problem.actions
        half_width = (unit.new_tensor(actions.high) - unit.new_tensor(actions.low)) / 2
        return unit if self.problem.amounts else torch.minimum(unit, half_width)

    def rate_unit(self) -> Tensor:
        """The size of q, for a change of one unit in one component of the action."""
        return self.outcome_spread / (self.problem.horizon * self.problem.actions.dimension)

    def typicality(self, state: State) -> Tensor:
        """A weight near 1 for ordinary states, which falls as 1/distance² for outlying ones."""
        distance = self.standardize(state).square().sum(0) / math.sqrt(self.state_size)
        return 1 / (1 + distance / 9)
