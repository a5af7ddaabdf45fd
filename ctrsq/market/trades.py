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
    allocation: dict[str, Any], holdings: Holdings, cash: str | None, cost: float | None
) -> dict[str, Any]:
    """The allocation, with what is `held` and the `trades`. Their cost is paid out of the amounts.

    As in a backtest, the cost is charged on the change of each weight but that of cash.
    """
    names, wealth = list(allocation["weights"]), allocation["wealth"]
    weights = np.array(list(allocation["weights"].values()))
    present = np.array(holdings.sizes) / sum(holdings.sizes)
    traded = np.abs(weights - present)[[name != cash for name in names]].sum()
    paid = (cost or 0.0) * float(traded) * wealth
    held, amounts = present * wealth, weights * (wealth - paid)
    columns = {"amounts": amounts, "held": held, "trades": amounts - held}
    by_name = {key: dict(zip(names, each.tolist(), strict=True)) for key, each in columns.items()}
    return allocation | by_name | {"cost": None if cost is None else paid}
