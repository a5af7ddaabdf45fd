"""The augmented state, and the one trajectory type, whether simulated, resampled or logged."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env


class State(NamedTuple):
    """A batch of augmented states (t, x, b₀, b₁). All fields share their leading dimensions.

    Attributes:
        t: The time, `[...]`.
        x: The env's state, `[..., d]`.
        net_reward: b₀, the discounted reward so far less the budget, `[...]`.
        discount_factor: b₁, the factor by which a reward at this time is discounted, `[...]`.

    Examples:
        >>> State.start(torch.tensor([[1.0], [2.0]])).discount_factor
        tensor([1., 1.])
    """

    t: Tensor
    x: Tensor
    net_reward: Tensor
    discount_factor: Tensor

    @staticmethod
    def start(x: Tensor, t: float = 0.0) -> "State":
        """Episodes that begin in `x` [B, d] at time `t`, with b₀ = 0 and b₁ = 1."""
        zeros = torch.zeros_like(x[:, 0])
        return State(zeros + t, x, zeros, zeros + 1)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        return State(*map(function, self))

    def at(self, index: Any) -> "State":
        return self.map(lambda field: field[index])

    def flatten(self) -> "State":
        return self.map(lambda field: field.flatten(0, self.t.ndim - 1))

    @staticmethod
    def stack(states: Sequence["State"]) -> "State":
        return State(*map(torch.stack, zip(*states, strict=True)))

    def repeated(self, action: Tensor, draws: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """t, x, the action and `draws` [..., B, n] as one flat batch, as an env's methods take."""
        if draws.ndim == 2:
            return self.t, self.x, action, draws
        copies = draws.shape[:-2].numel()
        x, action = self.x.repeat(copies, 1), action.repeat(copies, 1)
        return self.t.repeat(copies), x, action, draws.flatten(0, -2)

    def payoff(self, env: Env) -> Tensor:
        """b₀ + b₁h(x): the outcome less the budget, if the episode ended here."""
        terminal = env.terminal_reward(self.x.reshape(-1, self.x.shape[-1]))
        return self.net_reward + self.discount_factor * terminal.reshape(self.t.shape)

    def neutral_gain(self, env: Env, action: Tensor, end: Tensor) -> Tensor:
        """b₁·n·Δt: the neutral reward of holding `action` until `end`.

        For states [...], `action` is [..., m], or several [P, ..., m].
        """
        shape = action.shape[:-1]
        if not env.overrides("neutral_reward"):
            return self.t.new_zeros(shape)
        if limits := env.schema.limits:
            action = limits.clamp(action, self.x, env.actions, self.t)
        t, x = self.t.expand(shape).flatten(), self.x.expand(*shape, -1).flatten(0, -2)
        rate = env.neutral_reward(t, x, action.flatten(0, -2)).to(t.dtype)
        return self.discount_factor * (end - self.t) * rate.reshape(shape)


class Trajectory(NamedTuple):
    """B episodes of K steps. A shorter episode is padded with steps of zero length."""

    states: State  # [K + 1, B]
    actions: Tensor  # [K, B, m]

    def neutral_gains(self, env: Env) -> Tensor:
        """[K, B], of each step."""
        return self.states.at(slice(-1)).neutral_gain(env, self.actions, self.states.t[1:])
