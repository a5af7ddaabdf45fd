"""The random choices from which a problem is made."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor


class Dice:
    def __init__(self, seed: int) -> None:
        self.generator = np.random.default_rng(seed)

    def between(self, low: float, high: float) -> float:
        return float(self.generator.uniform(low, high))

    def size(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.between(math.log(low), math.log(high)))

    def sizes(self, count: int, low: float, high: float) -> Tensor:
        return torch.tensor([self.size(low, high) for _ in range(count)], dtype=torch.float64)

    def chance(self, probability: float = 0.5) -> bool:
        return self.between(0, 1) < probability

    def pick(self, *options: Any) -> Any:
        return options[self.generator.integers(len(options))]

    def normals(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.generator.normal(size=shape))

    def rotation(self, size: int) -> Tensor:
        return torch.linalg.qr(self.normals(size, size)).Q
