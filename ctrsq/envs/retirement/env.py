"""A retiree who withdraws once a year, and invests the rest."""

import copy
import inspect
import math
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Box, BoxAndWeights
from ctrsq.envs.base import Env
from ctrsq.envs.constant import Constant
from ctrsq.envs.retirement import options
from ctrsq.envs.retirement.limits import year_of
from ctrsq.envs.retirement.markets import Resampled
from ctrsq.errors import warn

OTHER_UNIT = 100.0  # a factor between wealth and all withdrawals that suggests two units of money


class Retirement(Env):
    r"""A retiree, who weighs the expected withdrawals q against the measure ρ of final wealth W.

    $$
    \mathbb{E} \sum_t q_t + ρ(κ W)
    $$

    Withdrawals are made at t = 0, 1, …, `years`, after any `saving_years`. The state is wealth
    before that day's income and withdrawal. The action is the withdrawal, and then the weight of
    each holding for the year ahead, with cash last. Wealth below zero is a debt, which grows as
    the last holding does, plus `debt_spread`. All money is real, and so are all rates.

    By default there is one stock beside cash, with the jump diffusion of Chen and Dang (2026). The
    arguments from `mu` to `jump_down_rate` take one number, or a list with one for each asset.

    Args:
        x0: The savings at the start.
        years: The years from the first withdrawal to the last.
        min_withdrawal: What is withdrawn each year even on credit.
        max_withdrawal: The most that is worth withdrawing in a year.
        kappa: The weight κ of final wealth.
        income: A pension or other income a year, as one amount or one for each withdrawal.
        income_delay: The years from the first withdrawal until an income of one amount begins.
        saving_years: The years before the first withdrawal.
        contribution: What is paid in at the start of each of those years.
        fee: The share of invested wealth that is lost each year.
        debt_spread: The rate by which a debt grows faster than the last holding.
        cash_rate: The rate that cash earns. With None there is no cash.
        max_weight: The most that a holding may weigh, as a number, a list or a mapping by name.
        assets: The assets' names. With `prices`, they are the ones to keep.
        mu: The logarithm of the mean gross return in a year, with the jumps.
        sigma: The volatility between jumps.
        corr: The assets' correlation, apart from their jumps, as one number or a matrix.
        jump_intensity: The mean number of jumps in a year.
        jump_up_chance: The chance that a jump is upward.
        jump_up_rate: The rate of the exponential size of an upward jump in the log price.
        jump_down_rate: The same for a downward jump.
        prices: A price file, whose returns are resampled in place of that model.
        inflation: With `prices`, a rate a year, or a column or a file with a price index.
        start: The first date of the prices to use.
        end: The last date of the prices to use.
        column: As for `read_prices`.
        returns: As for `read_prices`.
        date_order: As for `read_prices`.
        decimal: As for `read_prices`.
        duplicates: As for `read_prices`.
        sheet: As for `read_prices`.
        encoding: As for `read_prices`.
        history: What `prices` held, as a run stores it. Leave it unset.

    Examples:
        >>> Retirement().schema.action_names
        ['withdrawal', 'stock', 'cash']
    """

    actions: BoxAndWeights

    def __init__(
        self,
        x0: float = 1000.0,
        years: int = 30,
        min_withdrawal: float = 35.0,
        max_withdrawal: float = 60.0,
        *,
        kappa: float = 1.0,
        income: Any = 0.0,
        income_delay: int = 0,
        saving_years: int = 0,
        contribution: float = 0.0,
        fee: float = 0.0,
        debt_spread: float = 0.0,
        cash_rate: float | None = 0.0126,
        max_weight: Any = None,
        assets: Any = None,
        mu: Any = None,
        sigma: Any = None,
        corr: Any = None,
        jump_intensity: Any = None,
        jump_up_chance: Any = None,
        jump_up_rate: Any = None,
        jump_down_rate: Any = None,
        prices: Any = None,
        inflation: Any = None,
        start: Any = None,
        end: Any = None,
        column: str | None = None,
        returns: str | bool | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
        duplicates: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        history: dict[str, Any] | None = None,
    ) -> None:
        given = {name: value for name, value in locals().items() if name in _ARGUMENTS}
        self.limits = options.withdrawal_limits(given)
        self.saving_years, steps = int(saving_years), len(self.limits.floor)
        x0 = checks.number("x0", x0, least=0, above=None if any(self.limits.inflow) else 0)
        self.kappa = checks.number("kappa", kappa, above=0)
        self.fee = options.rate("fee", fee, least=0)
        self.debt_spread = options.rate("debt_spread", debt_spread, least=0)
        self.cash_rate = None if cash_rate is None else options.rate("cash_rate", cash_rate)
        self.terms = _plain(options.with_history(given))
        names, self.market = options.assets_of(self.terms)
        self.holdings = names + ["cash"] * (cash_rate is not None)
        floor, ceiling = min(self.limits.floor), max(self.limits.ceiling)
        super().__init__(
            [x0],
            horizon=steps,  # the last step is the last withdrawal, after which nothing grows
            steps=steps,
            actions=BoxAndWeights(
                Box(floor if floor < ceiling else 0.0, ceiling),  # `limits` pins a fixed amount
                options.mix_of(self.holdings, max_weight),
            ),
            noises=self.market.noises,
            limits=self.limits,
            state_names=["wealth"],
            action_names=["withdrawal", *self.holdings],
        )
        self.symmetric_noise = not isinstance(self.market, Resampled)
        self._inflow = Constant(self.limits.inflow)
        means, needs = x0 + sum(self.limits.inflow), sum(self.limits.ceiling)
        if not needs / OTHER_UNIT < means < needs * OTHER_UNIT / 5:
            warn(
                f"x0 is {x0:,.10g} and max_withdrawal is {ceiling:,.10g}. Give x0, min_withdrawal "
                "and max_withdrawal in one unit of money: the withdrawals are amounts, not shares."
            )

    def arguments(self) -> dict[str, Any]:
        return dict(self.terms)

    def with_kappa(self, kappa: float) -> "Retirement":
        other = copy.copy(self)
        other.kappa = checks.number("kappa", kappa, above=0)
        other.terms = self.terms | {"kappa": other.kappa}
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.steps} years; {', '.join(self.holdings)})"

    def overrides(self, method: str) -> bool:
        inherited = getattr(type(self), method) is Retirement.draw_noise
        return super().overrides(method) and not (inherited and self.symmetric_noise)

    def draw_noise(self, out: Tensor, generator: torch.Generator | None) -> Tensor:
        if isinstance(self.market, Resampled):
            return self.market.draw(out, generator)
        return super().draw_noise(out, generator)

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        left, growth = self.invested(t, x, a), self.growth(z)
        owned = (a[:, 1:] * growth).sum(1) * (1 - self.fee)
        grown = left * torch.where(left > 0, owned, growth[:, -1] * math.exp(self.debt_spread))
        return torch.where(t < self.horizon - 1.5, grown, left)[:, None]

    def neutral_reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0]

    def terminal_reward(self, x: Tensor) -> Tensor:
        return self.kappa * x[:, 0]

    def invested(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """[B], the wealth that is left after the day's inflow and withdrawal."""
        return x[:, 0] + self._inflow.like(x)[year_of(t, self.steps)] - a[:, 0]

    def growth(self, z: Tensor) -> Tensor:
        """A year's gross real returns [B, holdings], before the fee."""
        growth = self.market.growth(z)
        if self.cash_rate is None:
            return growth
        return torch.nn.functional.pad(growth, (0, 1), value=math.exp(self.cash_rate))


_ARGUMENTS = list(inspect.signature(Retirement).parameters)


def _plain(value: Any) -> Any:
    """Arrays and a config's containers as lists and dicts, which a run can store."""
    if hasattr(value, "items"):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
