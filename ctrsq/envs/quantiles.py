"""Any law as a smooth, rising function of one normal noise, which suits the learner's replays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs.constant import Constant

_REACH, _LEVELS = 6.0, 2401
NORMALS = np.linspace(-_REACH, _REACH, _LEVELS)  # the levels at which a table gives quantiles


class Quantiles:
    """A table [levels, n] of n laws. It is linear between the `NORMALS`, and beyond them."""

    def __init__(self, table: Any) -> None:
        self._table = Constant(table)

    def __call__(self, z: Tensor) -> Tensor:
        """A draw of each law [B, n], for standard normals [B, n]."""
        table, place = self._table.like(z), (z + _REACH) * ((_LEVELS - 1) / (2 * _REACH))
        below = place.long().clamp(0, _LEVELS - 2)
        return torch.lerp(table.gather(0, below), table.gather(0, below + 1), place - below)
