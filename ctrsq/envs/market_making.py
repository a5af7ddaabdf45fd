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
    """The action is the depths of a bid and an ask, below and above a mid price dS = sigma dW.

    A quote at the depth δ trades one unit at the rate intensity·e^(−decay·δ), unless that would
    take the inventory past ±`max_inventory`. The state is the inventory q, and the gains so far
    with q valued at the mid price. Holding q costs penalty·q² a unit of time, and
    terminal_penalty·q² at the end. `max_depth` defaults to 8/decay, where next to nothing trades.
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
