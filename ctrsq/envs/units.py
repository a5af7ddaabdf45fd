"""Rates, shares and years that were probably typed in another unit."""

import math
from collections.abc import Mapping
from typing import Any

from ctrsq import checks
from ctrsq.errors import CtrsqError, warn

HIGH_COST = 0.05
_YEARLY = "a fraction a year"
# For each argument, what it is, and the size from which it is doubted unless its env sets another.
_UNITS = {
    **dict.fromkeys(("rate", "cash_rate", "debt_spread", "inflation"), (_YEARLY, 0.5)),
    **dict.fromkeys(("sigma", "long_sigma"), (_YEARLY, 3.0)),
    **dict.fromkeys(("min_weight", "max_weight"), ("a share of wealth", 5.0)),
    "mu": (_YEARLY, 2.0),
    "vol_of_variance": (_YEARLY, 10.0),
    "fee": (_YEARLY, 0.1),
    "cost": ("a share of what is traded", math.inf),  # doubted by those who parse it
    "horizon": ("in years", 100.0),
}


def check_units(arguments: Mapping[str, Any], *, refuse: bool = False, **sizes: float) -> None:
    """Warn of each argument that is huge, or `refuse` it. An absurd rate is always refused."""
    for key, (unit, huge) in _UNITS.items():
        huge = sizes.get(key, huge)
        if (given := arguments.get(key)) is None or huge == math.inf:
            continue
        values = checks.vector(key, [0, *given.values()] if isinstance(given, Mapping) else given)
        # A weight may well go down to −5 for a levered portfolio, but hardly to −10.
        sizes_of = [-v / 2 if v < 0 and key.endswith("weight") else abs(v) for v in values]
        size, value = max(zip(sizes_of, values, strict=True))
        if size < huge:
            continue
        complaint = f"{key} is {unit}, so {value:g} is huge."
        if unit == _YEARLY and key != "vol_of_variance" and not -9 < value < 99:
            raise CtrsqError(f"{complaint} It may be a code for a missing value. 7% is 0.07.")
        typed, factor = (" days", 365) if key == "horizon" else ("%", 100)
        complaint += f" For {value:g}{typed}, write {value / factor:.4g}."
        if refuse:
            raise CtrsqError(complaint)
        warn(complaint)
