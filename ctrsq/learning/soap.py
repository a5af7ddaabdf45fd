"""The default optimiser: Adam in the eigenbasis of each weight's gradients (Vyas et al., 2024).

It needs gradients alone, so it serves any module, and it fits a small network in far fewer steps
than Adam. It does not subclass `torch.optim.Optimizer`, which would import the compiler.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

MOMENTUM, MEMORY = 0.9, 0.99  # of the gradient, and of its squares
REFRESH = 20  # steps between eigenbases
WIDEST = 256  # a longer side of a weight keeps its own axes, as turning them would be slow


class Soap:
    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": list(parameters), "lr": lr}]
        self.steps = 0
        self.moments = [_Moments(_matrix(each)) for each in self.param_groups[0]["params"]]

    def step(self, closure: Callable[[], Tensor]) -> None:
        """`closure` sets the gradients."""
        closure()
        self.steps += 1
        (group,) = self.param_groups
        rate = group["lr"] * (1 - MEMORY**self.steps) ** 0.5
        refresh = self.steps % REFRESH == 0 or self.steps in (1, 2, 4, 8)
        for parameter, moments in zip(group["params"], self.moments, strict=True):
            direction = moments.direction(_matrix(parameter.grad), refresh)
            parameter.detach().sub_(direction.view_as(parameter), alpha=rate)

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "moments": [each.tensors() for each in self.moments]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        for own, stored in zip(self.moments, state["moments"], strict=True):
            for target, tensor in zip(own.tensors(), stored, strict=True):
                target.copy_(tensor)


class _Moments:
    """`square` is held in the eigenbases of the gradients' products along each side."""

    def __init__(self, weight: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(weight), torch.zeros_like(weight)
        self.sides = [side for side in (0, 1) if 1 < weight.shape[side] <= WIDEST]
        self.bases = [torch.eye(weight.shape[side]).to(weight) for side in self.sides]
        self.products = [torch.zeros_like(basis) for basis in self.bases]

    def tensors(self) -> list[Tensor]:
        return [self.mean, self.square, *self.bases, *self.products]

    def direction(self, gradient: Tensor, refresh: bool) -> Tensor:
        mean = self.mean.lerp_(gradient, 1 - MOMENTUM)
        turned = gradient
        for side, basis, product in zip(self.sides, self.bases, self.products, strict=True):
            rows = gradient.T if side else gradient
            product.addmm_(rows, rows.T, beta=MEMORY)
            if refresh:
                new = torch.linalg.eigh(product.double()).eigenvectors.to(basis)
                self.square.copy_(_turn(self.square, (basis.T @ new).square(), side))
                basis.copy_(new)
            turned, mean = _turn(turned, basis, side), _turn(mean, basis, side)
        direction = mean / self.square.lerp_(turned.square(), 1 - MEMORY).sqrt().add_(1e-8)
        for side, basis in zip(self.sides, self.bases, strict=True):
            direction = _turn(direction, basis.T, side)
        return direction


def _turn(matrix: Tensor, basis: Tensor, side: int) -> Tensor:
    return matrix @ basis if side else basis.T @ matrix


def _matrix(tensor: Tensor) -> Tensor:
    return tensor.detach().reshape(len(tensor) if tensor.ndim else 1, -1)
