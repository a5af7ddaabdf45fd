"""Avellaneda and Stoikov's market maker (2008)."""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Box
from ctrsq.envs.base import Env
from ctrsq.envs.constant import Constant

_MOST_INVENTORY = 10_000


class MarketMaking(Env):
    r"""A market maker who quotes a bid below and an ask above the mid price S.

    The action is the two quotes' depths, which are their distances from S. The state is the
    inventory, and the gains so far with the inventory valued at S. A quote at the depth δ trades
    one unit at the rate λ:

    $$
    dS = σ \, dW, \qquad λ(δ) = \text{intensity} \cdot e^{-\text{decay} \cdot δ}
    $$

    The defaults are the market of Avellaneda and Stoikov (2008).

    Args:
        sigma: The mid price's volatility σ.
        intensity: The rate at which a quote at the mid price trades.
        decay: How fast that rate falls with the depth.
        inventory: The inventory at the start.
        max_inventory: Its limit, long or short. A quote that would pass it does not trade.
        penalty: The cost of the squared inventory, for each unit of time.
        terminal_penalty: The cost of the squared inventory at the end.
        max_depth: The deepest quote. By default it is 8/decay, where next to nothing trades.
        horizon: The length of the trading period.
        steps: The number of steps, at least intensity × horizon. A quote trades at most once in
            each.

    Examples:
        >>> t, x, depths = torch.zeros(1), torch.zeros(1, 2), torch.tensor([[0.0, 1.0]])
        >>> MarketMaking(intensity=140, decay=1.5).jump_rate(t, x, depths).round()
        tensor([[140.,  31.]])
    """

    def __init__(
        self,
        sigma: float = 2.0,
        intensity: float = 140.0,
        decay: float = 1.5,
        inventory: int = 0,
        max_inventory: int = 30,
        penalty: float = 0.0,
        terminal_penalty: float = 0.0,
        max_depth: float | None = None,
        horizon: float = 1.0,
        steps: int = 200,
    ) -> None:
        self.sigma = checks.number("sigma", sigma, least=0)
        self.intensity = checks.number("intensity", intensity, above=0)
        self.decay = checks.number("decay", decay, above=0)
        most = self.max_inventory = checks.count(
            "max_inventory", max_inventory, most=_MOST_INVENTORY
        )
        self.inventory = checks.count("inventory", inventory, least=-most, most=most)
        self.penalty = checks.number("penalty", penalty, least=0)
        self.terminal_penalty = checks.number("terminal_penalty", terminal_penalty, least=0)
        max_depth = 8 / self.decay if max_depth is None else max_depth
        self.max_depth = checks.number("max_depth", max_depth, above=0)
        super().__init__(
            [self.inventory, 0.0],
            horizon,
            steps,
            actions=Box([0, 0], [self.max_depth] * 2),
            state_names=["inventory", "gains"],
            action_names=["bid_depth", "ask_depth"],
        )
        self._sides = Constant([1.0, -1.0])  # what a fill of each quote does to the inventory

    def arguments(self) -> dict[str, Any]:
        names = ("sigma", "intensity", "decay", "inventory", "max_inventory", "penalty")
        others = ("terminal_penalty", "max_depth", "horizon", "steps")
        return {name: getattr(self, name) for name in names + others}

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        inventory, gains = x.unbind(1)
        move = self.sigma * dt.sqrt() * z[:, 0]
        return torch.stack(
            [inventory, gains + inventory * (move - self.penalty * inventory * dt)], 1
        )

    def jump_rate(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        room = x[:, :1] * self._sides.like(x) < self.max_inventory - 0.5
        return self.intensity * torch.exp(-self.decay * a) * room

    def jump_size(self, t: Tensor, x: Tensor, a: Tensor, u: Tensor) -> Tensor:
        return torch.stack([self._sides.like(x).expand_as(a), a], -1)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return x[:, 1] - self.terminal_penalty * x[:, 0] ** 2

    def markup(self, aversion: float) -> float:
        """The best depth for a fill that leaves the maker's prospects as they are."""
        return math.log1p(aversion / self.decay) / aversion if aversion else 1 / self.decay

    def approximate_quotes(self, aversion: float, t: Tensor, x: Tensor) -> Tensor:
        """Avellaneda and Stoikov's formula, which knows of no penalty and no limit on inventory."""
        risk = aversion * self.sigma**2 * (self.horizon - t[:, None])
        skewed = risk * (0.5 + x[:, :1] * self._sides.like(x))
        return self.actions.clamp(self.markup(aversion) + skewed)
