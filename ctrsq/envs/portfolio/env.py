"""Wealth that is spread over log-normal assets and, optionally, cash."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.envs.actions import Weights
from ctrsq.envs.base import Env
from ctrsq.envs.constant import Constant
from ctrsq.envs.portfolio.costs import asset_costs, starting_weights
from ctrsq.envs.portfolio.limits import checked_groups, is_named, limited_weights
from ctrsq.envs.units import check_units
from ctrsq.errors import CtrsqError


class Portfolio(Env):
    r"""Wealth X that is spread over log-normal assets. The outcome is the final wealth.

    The action a is every holding's weight, with cash last. With the drifts μ, the covariance Σ and
    the contribution c:

    $$
    dX = (X a^T μ + c) \, dt + X a^T Σ^{1/2} \, dW
    $$

    The defaults are the paper's market. Rates and limits are fractions, so 7% is 0.07.

    With a `cost`, the state is wealth and then every holding's present weight. In each step, wealth
    is multiplied by 1 − Σ cost·|target − present| over the assets, and then grows as above.

    Args:
        mu: Each asset's drift a year, `[n]`.
        sigma: Each asset's volatility a year, `[n]`.
        corr: One correlation for every pair, or a matrix `[n, n]`.
        cash_rate: The rate that cash earns. With None there is no cash.
        min_weight: The least weight: one number, a list with an entry for each holding, or a
            mapping from the names of some `holdings`, of some `groups`, or "others". 0 is
            long-only, and None is no limit.
        max_weight: The greatest weight, in the same forms.
        contribution: The money that is paid in, a year.
        x0: The wealth at the start.
        horizon: The number of years.
        steps: The number of equal steps on which the policy acts and is scored.
        groups: A mapping from each group's name to its holdings, for limits on their sum.
        cost: The share of each purchase and sale of an asset that is lost: one number, a list
            `[n]`, or a mapping from names. Moving cash is free.
        start_weights: With a cost, the weights at the start: a list, or a mapping from some names.
            By default all is in the last holding.

    Examples:
        >>> Portfolio(mu=[0.08], sigma=[0.2], cash_rate=0.02, min_weight=0).holdings
        ['asset 1', 'cash']
        >>> Portfolio(mu=[0.08], sigma=[0.2], cash_rate=0.02, min_weight=0, cost=0.01).x0
        [1.0, 0.0, 1.0]
    """

    actions: Weights
    _typed = True  # whether the parameters are the user's own, and not estimates

    def __init__(
        self,
        mu: Any = (0.15, 0.25),
        sigma: Any = (0.1, 0.12),
        corr: Any = 0.0,
        cash_rate: float | None = None,
        min_weight: Any = None,
        max_weight: Any = None,
        contribution: float = 0.0,
        x0: float = 1.0,
        horizon: float = 1.0,
        steps: int = 1000,
        groups: Any = None,
        cost: Any = None,
        start_weights: Any = None,
    ) -> None:
        self.mu, self.sigma = checks.vector("mu", mu), checks.vector("sigma", sigma)
        assets = len(self.mu)
        if assets != len(self.sigma):
            raise CtrsqError(f"mu has {assets} entries, but sigma has {len(self.sigma)}.")
        if min(self.sigma) <= 0:
            raise CtrsqError(
                f"Each of sigma must be positive, not {min(self.sigma):g}. "
                "For a riskless holding, set cash_rate."
            )
        self.cash_rate = None if cash_rate is None else checks.number("cash_rate", cash_rate)
        cash = [] if self.cash_rate is None else [self.cash_rate]
        if assets + len(cash) < 2:
            raise CtrsqError("One asset leaves nothing to choose: add another, or set cash_rate.")
        self.contribution = checks.number("contribution", contribution)
        x0 = checks.number("x0", x0, least=0, above=None if self.contribution > 0 else 0)
        self.holdings = self._name_holdings()
        self.groups = checked_groups(groups, self.holdings)
        actions = limited_weights(self.holdings, min_weight, max_weight, self.groups)
        self.cost = None if cost is None else asset_costs(cost, self.holdings[:assets])
        if self.cost is None:
            if start_weights is not None:
                raise CtrsqError("start_weights matter only where trading has a cost: set cost.")
            super().__init__([x0], horizon, steps, actions=actions)
        else:
            self._refuse_other_dynamics()
            self._costs = Constant(self.cost + [0.0] * len(cash))
            super().__init__(
                [x0, *starting_weights(start_weights, self.holdings)],
                horizon,
                steps,
                actions=actions,
                noises=assets,
                held=range(1, len(self.holdings) + 1),
                state_names=["wealth", *(f"weight_{name}" for name in self.holdings)],
                action_names=self.holdings,
            )
        self._named_limits = {
            key: None if limits is None else {str(k): float(limit) for k, limit in limits.items()}
            for key, limits in (("min_weight", min_weight), ("max_weight", max_weight))
            if limits is None or is_named(limits)
        }
        flows = ("drift", "diffusion", "next_state", "jump_rate", "reward", "terminal_reward")
        self.self_financing = not (self.contribution or self.cost) and all(
            getattr(type(self), method) is getattr(Portfolio, method) for method in flows
        )
        self.corr = _correlation(corr, assets)
        volatility = torch.tensor(self.sigma, dtype=torch.float64)
        loadings = volatility[:, None] * torch.linalg.cholesky(self.corr)
        self.returns = Constant(self.mu + cash)  # [holdings]
        self.loadings = Constant(torch.cat([loadings, loadings.new_zeros(len(cash), assets)]))
        if self._typed:
            check_units(Portfolio.arguments(self) or {})

    def _name_holdings(self) -> list[str]:
        return [f"asset {i + 1}" for i in range(len(self.mu))] + ["cash"] * (
            self.cash_rate is not None
        )

    def _refuse_other_dynamics(self) -> None:
        for method in ("drift", "diffusion"):
            if getattr(type(self), method) is not getattr(Portfolio, method):
                raise CtrsqError(
                    f"With a cost each holding grows by itself, so {type(self).__name__}.{method} "
                    "would be ignored. Override next_state instead."
                )

    def overrides(self, method: str) -> bool:
        if method == "next_state" and self.cost is None:  # wealth alone follows the SDE
            return getattr(self.next_state, "__func__", None) is not Portfolio.next_state
        return super().overrides(method)

    def arguments(self) -> dict[str, Any] | None:
        return {
            "mu": self.mu,
            "sigma": self.sigma,
            "corr": self.corr.tolist(),
            "cash_rate": self.cash_rate,
            "min_weight": self.actions.min_weight,
            "max_weight": self.actions.max_weight,
            "contribution": self.contribution,
            "x0": self.x0[0],
            "horizon": self.horizon,
            "steps": self.steps,
            **self._named_limits,
            **({"groups": self.groups} if self.groups else {}),
            **({"cost": self.cost, "start_weights": self.x0[1:]} if self.cost else {}),
        }

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return x * (a @ self.returns.like(x))[:, None] + self.contribution

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (x * (a @ self.loadings.like(x)))[:, None]

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        """Trade, and then grow. Money that is paid in goes to cash, or else buys the target mix."""
        wealth, present, costs, dt = x[:, :1], x[:, 1:], self._costs.like(x), dt[:, None]
        paid = wealth.abs() * ((a - present).abs() @ costs)[:, None]
        returns = torch.addcmul(self.returns.like(x) * dt, z @ self.loadings.like(x).T, dt.sqrt())
        amounts, wealth = (wealth - paid) * a, wealth - paid
        gains = amounts * returns
        if self.contribution and self.cash_rate is None:
            gains = gains + dt * (self.contribution * a - costs * (self.contribution * a).abs())
        elif self.contribution:
            gains = torch.cat([gains[:, :-1], gains[:, -1:] + self.contribution * dt], 1)
        wealth = wealth + gains.sum(1, keepdim=True)
        return torch.cat([wealth, (amounts + gains) / torch.where(wealth == 0, 1.0, wealth)], 1)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return x[:, 0]


def _correlation(corr: Any, assets: int) -> Tensor:
    corr = corr.tolist() if hasattr(corr, "tolist") else corr
    if isinstance(corr, Iterable) and not isinstance(corr, str):
        rows = [checks.vector("corr", row) for row in corr]
        if [len(row) for row in rows] != [assets] * assets:
            raise CtrsqError(f"corr must be one number, or a {assets} by {assets} matrix like mu.")
        matrix = torch.tensor(rows, dtype=torch.float64)
        ones = torch.ones(assets, dtype=torch.float64)
        if not (matrix.allclose(matrix.T, atol=1e-6) and matrix.diagonal().allclose(ones)):
            raise CtrsqError("corr must be symmetric, with ones on its diagonal.")
    else:
        matrix = torch.full((assets, assets), checks.number("corr", corr), dtype=torch.float64)
        matrix.fill_diagonal_(1.0)
    if torch.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise CtrsqError(
            f"corr is not positive definite: no {assets} distinct assets have such correlations."
        )
    return matrix


def holdings_of(assets: list[str], has_cash: bool) -> list[str]:
    cash = "cash"
    while cash in assets:
        cash += " account"
    return assets + [cash] * has_cash
