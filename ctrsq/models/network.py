"""The networks that the generic models are made of."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class Dense(nn.Module):
    """A linear layer whose bias is its weight's last column, so both are preconditioned as one."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs + 1) * gain / math.sqrt(inputs + 1))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight[:, :-1], self.weight[:, -1])


def perceptron(inputs: int, outputs: int, width: int, depth: int, gain: float = 0.0) -> nn.Module:
    """`depth` hidden SiLU layers. With no `gain`, the output starts at zero."""
    layers: list[nn.Module] = []
    for size in [inputs] + [width] * (depth - 1):
        layers += [Dense(size, width, gain=1.5), nn.SiLU()]
    return nn.Sequential(*layers, Dense(width, outputs, gain))


def squash(z: Tensor) -> Tensor:
    """Near z up to about 2, then levelling off, so that heavy tails do not swamp a layer."""
    return z * torch.rsqrt(1 + z * z / 16)


def combine(coefficients: Tensor, basis: Tensor) -> Tensor:
    """Σⱼ coefficients[..., i·J + j]·basis[..., j], for a basis [..., J].

    A network that gives the coefficients of the state, and not the result itself, grows linearly
    beyond its data, as values and controls tend to.
    """
    size = basis.shape[-1]
    return (coefficients.unflatten(-1, (-1, size)) * basis[..., None, :]).sum(-1)
