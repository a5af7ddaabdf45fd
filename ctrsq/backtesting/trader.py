"""Trading the policy and the baselines through a fold's real prices, an account for each."""

from itertools import pairwise
from typing import Any

import numpy as np

from ctrsq.backtesting.account import Account
from ctrsq.backtesting.baselines import equal_weight, minimum_variance
from ctrsq.backtesting.folds import BacktestPlan, Fold
from ctrsq.backtesting.results import STRATEGIES
from ctrsq.market.env import Market
from ctrsq.models import Policy


class Trader:
    """The accounts have a place for every holding of the plan, whether or not a fold trades it."""

    def __init__(self, plan: BacktestPlan) -> None:
        self.holdings, self.history = plan.holdings, plan.history
        assets = len(self.history.assets)
        self.accounts = {
            name: Account(len(self.holdings), assets, plan.cost) for name in STRATEGIES
        }
        self.delistings: list[dict[str, Any]] = []  # of the assets that some account held
        returns = np.column_stack([self.history.log_returns, plan.cash_returns()])
        self._returns = returns[:, : len(self.holdings)]  # NaN into and out of a missing price

    def trade(self, fold: Fold, market: Market, policy: Policy | None, mix: np.ndarray) -> None:
        """The policy starts afresh: it sees x0 times the growth, net of costs, in the fold.

        One that plans for costs also sees the weights that its account holds.
        """
        accounts, places = self.accounts, [self.holdings.index(name) for name in market.assets]
        places += [-1] * (market.cash_rate is not None)

        def widened(weights: np.ndarray) -> np.ndarray:
            every = np.zeros(len(self.holdings))
            every[places] = weights
            return every

        own, equal = accounts["policy"], equal_weight(market)
        targets = {
            "policy": mix,
            "equal_weight": equal,
            "minimum_variance": minimum_variance(market),
            "constant_mix": mix,
        }
        opening, gone = own.wealth, np.zeros(len(self.holdings), dtype=bool)
        for step, (row, end) in enumerate(pairwise([*fold.trades, fold.end])):
            if policy and own.wealth:
                t, x = step * market.horizon / market.steps, [market.x0[0] * own.wealth / opening]
                if policy.problem.schema.held:
                    waiting = targets["policy"] * gone[places]
                    x += _present(own.weights[places], waiting, mix, market).tolist()
                targets["policy"] = policy.act(t, [x])[0].numpy()
            for name, target in targets.items():
                accounts[name].rebalance(widened(target), gone)
            if not accounts["buy_and_hold"].targets:
                accounts["buy_and_hold"].rebalance(widened(equal))
            gone |= self._hold(row, end)

    def _hold(self, row: int, end: int) -> np.ndarray:
        """Until the row `end`, selling each asset at its last price. Gives those without one."""
        missing = np.isnan(self._returns[row:end])
        changes = 1 + np.flatnonzero((missing[1:] & ~missing[:-1]).any(1))
        for start, stop in pairwise([0, *changes, end - row]):
            held = np.any([account.weights != 0 for account in self.accounts.values()], 0)
            self.delistings += [
                {
                    "asset": self.holdings[place],
                    "date": self.history.date(row + start),
                    "weight": float(self.accounts["policy"].weights[place]),
                }
                for place in np.flatnonzero(held & missing[start])
            ]
            growth = np.exp(np.nan_to_num(self._returns[row + start : row + stop]))
            for account in self.accounts.values():
                account.sell(missing[start])
                account.hold(growth)
        return missing.any(0)


def _present(held: np.ndarray, waiting: np.ndarray, mix: np.ndarray, market: Market) -> np.ndarray:
    """An account's weights as the policy's market has them, adding up to 1.

    The shares of delisted assets, which are `waiting` until the fold ends, count as still held.
    Other money that is in none of the holdings is cash. Where there is no cash it must be invested
    at a cost whatever the policy does, so it counts as held in the `mix`.
    """
    held = held + waiting
    spare = mix if market.cash_rate is None else np.eye(len(held))[-1]
    if market.cash_rate is None and waiting.any():
        spare = waiting / waiting.sum()
    return held + (1 - held.sum()) * spare
