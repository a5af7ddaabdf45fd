"""Selling an inventory against price risk and temporary impact."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Reals
from ctrsq.envs.base import Env
from ctrsq.envs.constant import Constant


class Execution(Env):
    r"""Selling an inventory n while the price moves by s. The action a is the rate of selling.

    The state is (n, s). The running reward r and the terminal reward h are:

    $$
    dn = -a \, dt, \qquad ds = σ \, dW, \qquad
    r = a (s - \text{impact} \cdot a), \qquad h = n s - \text{penalty} \cdot n^2
    $$

    Args:
        inventory: What there is to sell.
        sigma: The price's volatility σ.
        impact: How far each unit of the rate of selling lowers the price received.
        penalty: The cost of the squared inventory that is left at the end.
        horizon: The time by which to sell.
        steps: The number of equal steps on which the policy acts and is scored.
        discount: The discount rate.

    Examples:
        >>> Execution(penalty=5.0).terminal_reward(torch.tensor([[0.5, 0.0]]))  # half is left
        tensor([-1.2500])
    """

    def __init__(
        self,
        inventory: float = 1.0,
        sigma: float = 0.8,
        impact: float = 0.1,
        penalty: float = 5.0,
        horizon: float = 1.0,
        steps: int = 50,
        discount: float = 0.0,
    ) -> None:
        self.inventory = checks.number("inventory", inventory)
        super().__init__(
            [self.inventory, 0.0],
            horizon,
            steps,
            discount,
            actions=Reals(1),
            state_names=["inventory", "price_move"],
            action_names=["selling_rate"],
        )
        self.sigma = checks.number("sigma", sigma, least=0)
        self.impact = checks.number("impact", impact, above=0)
        self.penalty = checks.number("penalty", penalty, least=0)
        self._loadings = Constant([[0.0], [self.sigma]])

    def arguments(self) -> dict[str, Any]:
        names = ("inventory", "sigma", "impact", "penalty", "horizon", "steps", "discount")
        return {name: getattr(self, name) for name in names}

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.cat([-a, torch.zeros_like(a)], dim=1)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self._loadings.like(x).expand(len(x), 2, 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0] * (x[:, 1] - self.impact * a[:, 0])

    def terminal_reward(self, x: Tensor) -> Tensor:
        return x[:, 0] * (x[:, 1] - self.penalty * x[:, 0])
