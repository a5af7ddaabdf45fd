"""Three ways to step along the martingale conditions, with state that is all plain tensors.

They do not build on torch.optim, whose import of the compiler takes as long as a short training.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import os, json
X = json.loads(os.environ.get("X", "{}"))


class Optimizer(ABC):
    def __init__(self, module: nn.Module) -> None:
        self.parameters = list(module.parameters())
        self.state: dict[str, Any] = {}

    @torch.no_grad()
    def step(self, gradients: list[Tensor], rate: float, metric: Callable[[], Tensor]) -> None:
        """Descend. `metric()` is the Gauss-Newton matrix, which is computed only if called."""
        for parameter, move in zip(self.parameters, self.direction(gradients, metric), strict=True):
            parameter.sub_(move.view_as(parameter), alpha=rate)

    @abstractmethod
    def direction(self, gradients: list[Tensor], metric: Callable[[], Tensor]) -> list[Tensor]: ...


class Plain(Optimizer):
    """Algorithm 2's gradient step."""

    def direction(self, gradients: list[Tensor], metric: Callable[[], Tensor]) -> list[Tensor]:
        return gradients


class Newton(Optimizer):
    """A damped Gauss-Newton step, for a few parameters that are each of order one."""

    LIMIT = 0.5  # on any parameter's change

    def direction(self, gradients: list[Tensor], metric: Callable[[], Tensor]) -> list[Tensor]:
        matrix = metric().double()
        gradient = torch.cat([part.flatten() for part in gradients]).double()
        diagonal = matrix.diagonal()
        # A direction that the data hardly see would get a long step, so damp until it fits.
        damping = 1e-6 * diagonal + 1e-12 * diagonal.max() + 1e-300
        for _ in range(40):
            move = torch.linalg.solve_ex(matrix + damping.diag(), gradient).result
            excess = move.abs() > self.LIMIT
            if not excess.any():
                break
            needed = (move.abs() / self.LIMIT) * excess
            damping = damping + (damping + 0.01 * diagonal) * needed.clamp(max=30)
        move = move.clamp(-self.LIMIT, self.LIMIT).to(gradients[0].dtype)
        return list(move.split([part.numel() for part in gradients]))


class Soap(Optimizer):
    """Adam in the eigenbases of each layer's gradient covariances (SOAP, Vyas et al. 2024)."""

    MOMENTUM, MEMORY = X.get("b1", 0.8), X.get("b2", 0.95)
    REFRESH = X.get("refresh", 5)  # steps between new eigenbases
    CLIP = 3.0  # times the usual gradient norm

    def direction(self, gradients: list[Tensor], metric: Callable[[], Tensor]) -> list[Tensor]:
        state = self.state
        norm = torch.cat([part.flatten() for part in gradients]).double().norm() + 1e-300
        if not state:
            layers = [_fresh(part.reshape(len(part), -1)) for part in gradients]
            state.update(steps=0, norm=norm, first_norm=norm, layers=layers)
        state["steps"] += 1
        allowed = torch.minimum(norm, self.CLIP * state["norm"])
        state["norm"] = torch.lerp(state["norm"], allowed, 0.1)
        factor = allowed / norm / state["first_norm"]
        return [
            self._precondition(layer, (part * factor).reshape(len(part), -1))
            for layer, part in zip(state["layers"], gradients, strict=True)
        ]

    def _precondition(self, layer: dict[str, Tensor], gradient: Tensor) -> Tensor:
        steps, forget = self.state["steps"], 1 - self.MEMORY
        layer["rows"].addmm_(gradient, gradient.T, beta=self.MEMORY, alpha=forget)
        layer["columns"].addmm_(gradient.T, gradient, beta=self.MEMORY, alpha=forget)
        if steps % self.REFRESH == 1 or steps < self.REFRESH:
            left, right = _eigenbasis(layer["rows"]), _eigenbasis(layer["columns"])
            turn_left, turn_right = left.T @ layer["left"], layer["right"].T @ right
            layer["square"] = turn_left.square() @ layer["square"] @ turn_right.square()
            layer["left"], layer["right"] = left, right
        left, right = layer["left"], layer["right"]
        layer["mean"].lerp_(gradient, 1 - self.MOMENTUM)
        layer["square"].lerp_((left.T @ gradient @ right).square(), forget)
        deviation = (layer["square"] / (1 - self.MEMORY**steps)).sqrt()
        rotated = left.T @ layer["mean"] @ right / (deviation + X.get("damp", 1e-4) * deviation.max() + 1e-20)
        return left @ rotated @ right.T / (1 - self.MOMENTUM**steps)


def _fresh(gradient: Tensor) -> dict[str, Tensor]:
    left, right = (gradient.new_ones(size).diag() for size in gradient.shape)
    return {
        "mean": torch.zeros_like(gradient),
        "square": torch.zeros_like(gradient),
        "rows": torch.zeros_like(left),
        "columns": torch.zeros_like(right),
        "left": left,
        "right": right,
    }


def _eigenbasis(covariance: Tensor) -> Tensor:
    scaled = covariance.double() / (covariance.trace().double() + 1e-300)
    scaled.diagonal().add_(1e-12)
    return torch.linalg.eigh(scaled).eigenvectors.to(covariance.dtype).contiguous()


OPTIMIZERS: dict[str, type[Optimizer]] = {"plain": Plain, "newton": Newton, "soap": Soap}
