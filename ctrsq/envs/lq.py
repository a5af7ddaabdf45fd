"""A scalar linear-quadratic regulator."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Reals
from ctrsq.envs.base import Env


class LinearQuadratic(Env):
    r"""A linear-quadratic regulator with one state and one unlimited action.

    The dynamics, the running reward r and the terminal reward h are:

    $$
    dx = (A x + B a) \, dt + σ \, dW, \qquad
    r = -\frac{Q x^2 + R a^2}{2}, \qquad h = -\frac{G x^2}{2}
    $$

    Args:
        growth: A, the rate at which the state grows by itself.
        gain: B, the effect of the action.
        sigma: σ, the size of the noise.
        state_cost: Q.
        action_cost: R.
        terminal_cost: G.
        x0: The state at the start.
        horizon: The time at which the problem ends.
        steps: The number of equal steps on which the policy acts and is scored.
        discount: The discount rate.

    Examples:
        >>> t, x, a = torch.zeros(1), torch.tensor([[2.0]]), torch.tensor([[-3.0]])
        >>> LinearQuadratic(growth=0.5, gain=1.0).drift(t, x, a)
        tensor([[-2.]])
    """

    def __init__(
        self,
        growth: float = 0.5,
        gain: float = 1.0,
        sigma: float = 0.5,
        state_cost: float = 1.0,
        action_cost: float = 1.0,
        terminal_cost: float = 1.0,
        x0: float = 1.0,
        horizon: float = 1.0,
        steps: int = 50,
        discount: float = 0.5,
    ) -> None:
        super().__init__([checks.number("x0", x0)], horizon, steps, discount, actions=Reals(1))
        self.growth = checks.number("growth", growth)
        self.gain = checks.number("gain", gain)
        self.sigma = checks.number("sigma", sigma, least=0)
        self.state_cost = checks.number("state_cost", state_cost, least=0)
        self.action_cost = checks.number("action_cost", action_cost, above=0)
        self.terminal_cost = checks.number("terminal_cost", terminal_cost, least=0)

    def arguments(self) -> dict[str, Any]:
        names = ("growth", "gain", "sigma", "state_cost", "action_cost", "terminal_cost")
        names_of_grid = ("horizon", "steps", "discount")
        return {name: getattr(self, name) for name in names + names_of_grid} | {"x0": self.x0[0]}

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.growth * x + self.gain * a

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.full_like(x, self.sigma)[:, :, None]

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(self.state_cost * x[:, 0] ** 2 + self.action_cost * a[:, 0] ** 2) / 2

    def terminal_reward(self, x: Tensor) -> Tensor:
        return -self.terminal_cost * x[:, 0] ** 2 / 2
