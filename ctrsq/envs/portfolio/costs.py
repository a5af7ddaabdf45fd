"""A portfolio's proportional costs, and the weights that it starts from, checked."""

import math
from typing import Any

from ctrsq import checks
from ctrsq.envs.portfolio.limits import OTHERS, is_named, require_name
from ctrsq.envs.units import HIGH_COST, check_units
from ctrsq.errors import CtrsqError

MOST_COST = 0.1


def _checked(cost: Any, key: str = "cost") -> float:
    if isinstance(cost, str) and cost.strip().endswith("%"):
        raise CtrsqError(f"{key} is a fraction, not a percentage such as {cost}: 0.1% is 0.001.")
    if (share := checks.number(key, cost, least=0)) > MOST_COST:
        raise CtrsqError(
            f"{key} is a share of what is traded, so {share:g} is too high: "
            "10 basis points, or 0.1%, are 0.001."
        )
    check_units({"cost": share}, cost=HIGH_COST)
    return share


def asset_costs(cost: Any, assets: list[str]) -> list[float]:
    """Each asset's cost, from one number, a list or a mapping from names."""
    if is_named(cost):
        named = {str(name): _checked(each, f"cost.{name}") for name, each in cost.items()}
        for name in named:
            require_name("cost", name, [*assets, OTHERS])
        if OTHERS not in named and (missing := [name for name in assets if name not in named]):
            raise CtrsqError(
                f"cost leaves out {', '.join(missing)}. Name every asset, or add {OTHERS}:COST."
            )
        return [named[name if name in named else OTHERS] for name in assets]
    costs = [_checked(each) for each in checks.entries("cost", cost)]
    if len(costs) not in (1, len(assets)):
        raise CtrsqError(
            f"cost has {len(costs)} entries for {len(assets)} asset(s). Moving cash is free, so "
            "it has none."
        )
    return costs * (len(assets) // len(costs))


def starting_weights(weights: Any, holdings: list[str]) -> list[float]:
    """Every holding's, from a list or a mapping from some names. By default all in the last."""
    if weights is None:
        weights = {holdings[-1]: 1.0}
    if is_named(weights):
        named = {str(name): weight for name, weight in weights.items()}
        for name in named:
            require_name("start_weights", name, holdings)
        weights = [named.get(name, 0.0) for name in holdings]
    weights = checks.vector("start_weights", weights)
    if len(weights) != len(holdings):
        raise CtrsqError(
            f"start_weights has {len(weights)} entries for {len(holdings)} holdings "
            "(cash counts as one, the last)."
        )
    if abs(math.fsum(weights) - 1) > 1e-6:
        raise CtrsqError(f"start_weights must add up to 1, not {math.fsum(weights):.7g}.")
    return weights
