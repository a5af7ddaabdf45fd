"""An account whose holdings drift with prices, and which pays for what it trades."""

import numpy as np


class Account:
    """Starts with a wealth of 1 that is not yet invested.

    Holdings are the `assets` first, then any cash, which costs nothing to move. An account that
    has lost everything stays at 0.
    """

    def __init__(self, holdings: int, assets: int, cost: float | list[float]) -> None:
        self.assets, self.costs = assets, np.zeros(holdings)
        self.costs[:assets] = cost
        self.weights = np.zeros(holdings)
        self.idle = 0.0  # the share of wealth that earns nothing, where there is no cash
        self.wealth = 1.0
        self.targets: list[np.ndarray] = []  # the weights after each rebalancing
        self.traded: list[float] = []  # purchases plus sales at each, as a share of wealth
        self.path: list[float] = []  # wealth at each close, before any trade at that close

    def rebalance(self, target: np.ndarray, gone: np.ndarray | None = None) -> None:
        """The share of the holdings that are `gone`, a mask, waits in cash."""
        self.idle = 0.0
        if gone is not None:
            target = self._cashed(target, gone)
        changes = np.abs(target - self.weights)
        traded = float(changes[: self.assets].sum()) if self.wealth else 0.0
        self.wealth *= max(0.0, 1 - float(self.costs @ changes))
        self.weights = target
        self.targets.append(target)
        self.traded.append(traded)

    def sell(self, gone: np.ndarray) -> None:
        """Between rebalancings, as when an asset is delisted. It costs, but is no turnover."""
        self.wealth *= max(0.0, 1 - float(self.costs @ np.abs(self.weights * gone)))
        self.weights = self._cashed(self.weights, gone)

    def _cashed(self, weights: np.ndarray, gone: np.ndarray) -> np.ndarray:
        freed, weights = weights[gone].sum(), np.where(gone, 0.0, weights)
        if len(weights) > self.assets:
            weights[-1] += freed
        else:
            self.idle += freed
        return weights

    def hold(self, growth: np.ndarray) -> None:
        """Trade nothing while each holding grows by the factors `growth` [rows, holdings]."""
        values = self.weights * growth.cumprod(0)
        totals = values.sum(1) + self.idle
        solvent = np.logical_and.accumulate(totals > 0)
        self.path += np.where(solvent, self.wealth * totals, 0.0).tolist()
        self.wealth = self.path[-1]
        if self.wealth:
            self.weights, self.idle = values[-1] / totals[-1], self.idle / totals[-1]

    def returns(self) -> np.ndarray:
        """Of each row, net of costs."""
        after = np.array(self.path)
        before = np.concatenate([[1.0], after[:-1]])
        return np.divide(after, before, out=np.ones_like(after), where=before > 0) - 1
