"""Constants that follow the dtype and device of the tensors they meet."""

from typing import Any

import torch
from torch import Tensor


class Constant:
    """A float64 value, copied to each dtype and device once, so that no step pays for it."""

    def __init__(self, value: Any) -> None:
        self.value = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        self._copies: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        key = (other.dtype, other.device)
        if key not in self._copies:
            self._copies[key] = self._round(other.dtype).to(other.device)
        return self._copies[key]

    def _round(self, dtype: torch.dtype) -> Tensor:
        return self.value.to(dtype)


class Limit(Constant):
    """A bound that rounds toward the inside of its set, so that it holds exactly in any dtype."""

    def __init__(self, value: Any, opposite: Any) -> None:
        super().__init__(value)
        self._inward = (torch.as_tensor(opposite, dtype=torch.float64) - self.value).sign()

    def _round(self, dtype: torch.dtype) -> Tensor:
        rounded = self.value.to(dtype)
        outside = (rounded.double() - self.value) * self._inward < 0
        inner = torch.nextafter(rounded, (self._inward * torch.inf).to(dtype))
        return torch.where(outside, inner, rounded)
