"""Argument checks whose messages name the argument, and the size limits."""

import math
import sys
from collections.abc import Iterable
from numbers import Real
from typing import Any

import torch

from ctrsq.errors import CtrsqError

MAX_STEPS = 100_000
MAX_DIMENSION = 200  # of a state, an action or the noise
MAX_PATHS = 100_000_000


def number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None
) -> float:
    """Return `value` as a finite float that is > `above` and ≥ `least`."""
    if isinstance(value, torch.Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        value = math.inf
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise CtrsqError(f"{name} must be a finite number, not {value!r}.")
    result = float(value)
    if above is not None and result <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise CtrsqError(f"{name} must be {bound}, not {result:g}.")
    if least is not None and result < least:
        raise CtrsqError(f"{name} must be at least {least:g}, not {result:g}.")
    return result


def count(name: str, value: Any, *, most: int, least: int = 1) -> int:
    """Return `value` as an int from `least` to `most`."""
    amount = number(name, value, least=least)
    if not amount.is_integer():
        raise CtrsqError(f"{name} must be a whole number, not {value!r}.")
    if amount > most:
        shown = f"{int(value):,}" if amount < 1e18 else f"{amount:g}"
        raise CtrsqError(f"{name} is {shown}, past the limit of {most:,}.")
    return int(value)


def entries(name: str, value: Any) -> list[Any]:
    """Return a list, array or tensor as a non-empty list, and anything else as a list of one."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    count(f"The length of {name}", len(items), most=MAX_DIMENSION)
    return items


def vector(name: str, value: Any, *, infinite: bool = False) -> list[float]:
    """Return a number, list, array or tensor as a non-empty list of floats."""
    items = entries(name, value)
    unbounded = (math.inf, -math.inf) if infinite else ()
    return [item if item in unbounded else number(f"Each of {name}", item) for item in items]


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    known = list(options)
    if value not in known:
        raise CtrsqError(f"{name} must be one of {', '.join(known)}, not {value!r}.")
    return str(value)
