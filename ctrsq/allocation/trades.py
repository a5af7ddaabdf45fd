"""The trades from what an account holds to what a policy would hold."""

from typing import Any

import numpy as np

from ctrsq import checks
from ctrsq.errors import CtrsqError
from ctrsq.reading.holdings import Holdings

ROUNDING = 0.005  # how far a sum of weights, or of amounts, may be from what it should be


def wealth_of(holdings: Holdings, wealth: float | None) -> float | None:
    """The sum of the holdings if they are money, and the given `wealth` if they are weights."""
    total = sum(holdings.sizes)

    def is_total(amount: float) -> bool:
        return abs(total - amount) <= ROUNDING * abs(amount)

    if total <= 0:
        raise CtrsqError(f"The holdings add up to {total:,.10g}, so there is nothing to allocate.")
    if holdings.are_weights and not (is_total(1) or is_total(100)):
        raise CtrsqError(f"The holdings' weights add up to {total:.4g}, and not to 1 or 100%.")
    if holdings.are_weights or is_total(1):
        return wealth
    if wealth is None or is_total(checks.number("wealth", wealth)):
        return total
    raise CtrsqError(
        f"The holdings add up to {total:,.10g}, but wealth is {wealth:,.10g}. Leave wealth out, "
        "or give the holdings as weights that add up to 1."
    )


def with_trades(
    allocation: dict[str, Any], present: list[float], costs: list[float] | None, least: float = 0.0
) -> dict[str, Any]:
    """The allocation, with what is `held` at the `present` weights, and the `trades`.

    As in a backtest, each holding's cost is charged on the change of its weight. A weight that
    would change by no more than `least` is left alone, and the other holdings pay the costs.
    """
    names, wealth = list(allocation["weights"]), allocation["wealth"]
    before, weights = np.array(present), np.array(list(allocation["weights"].values()))
    moved = np.abs(weights - before) > least
    payers = np.abs(weights) * moved
    if moved.sum() < 2 or not payers.any():  # a trade has two sides
        weights, payers = before, 0 * payers
    else:
        weights, payers = np.where(moved, weights, before), payers / payers.sum()
        weights += (1 - weights.sum()) * payers
    paid = float(np.abs(weights - before) @ (costs or 0 * before)) * wealth
    held, amounts = before * wealth, weights * wealth - payers * paid
    columns = {"weights": weights, "amounts": amounts, "held": held, "trades": amounts - held}
    by_name = {key: dict(zip(names, each.tolist(), strict=True)) for key, each in columns.items()}
    return allocation | by_name | {"cost": None if costs is None else paid}
