"""The networks that the generic models are made of.

Tensors here have their features first, as [F, ...]. With few features and many states, that is
about twice as fast as the usual layout, because every elementwise loop is long.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class Layer(nn.Module):
    """An affine map from `[inputs, ...]` to `[outputs, ...]`.

    Its features come first, and its bias is a column of its matrix, both of which make a small
    network train faster than `nn.Linear` does.

    Args:
        inputs: The size of the input's first dimension.
        outputs: The size of the output's first dimension.
        gain: The scale of the random starting weights. With none, the layer starts at zero.
        bias: Whether it adds a constant, which is the last column of its matrix.

    Examples:
        >>> Layer(3, 2)(torch.ones(3, 100)).shape
        torch.Size([2, 100])
    """

    def __init__(self, inputs: int, outputs: int, gain: float = 0.0, bias: bool = True) -> None:
        super().__init__()
        self.bias = bias
        columns = inputs + bias
        self.matrix = nn.Parameter(torch.randn(outputs, columns) * gain / math.sqrt(columns))

    def forward(self, features: Tensor) -> Tensor:
        flat, matrix = features.flatten(1), self.matrix
        result = torch.addmm(matrix[:, -1:], matrix[:, :-1], flat) if self.bias else matrix @ flat
        return result.unflatten(1, features.shape[1:])


class Numbers(nn.Module):
    """Parameters that are the same for every sample. They start at zero."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.layer = Layer(1, count, bias=False)

    def forward(self, like: Tensor) -> Tensor:
        """[count, *like.shape]."""
        return self.values.view(-1, *[1] * like.ndim).expand(-1, *like.shape)

    @property
    def values(self) -> Tensor:
        return self.layer.matrix[:, 0]


class Perceptron(nn.Module):
    """`depth` hidden SiLU layers. With no `gain`, the output starts at zero."""

    def __init__(
        self, inputs: int, outputs: int, width: int, depth: int, gain: float = 0.0
    ) -> None:
        super().__init__()
        sizes = [inputs] + [width] * (depth - 1)
        self.hidden = nn.ModuleList(Layer(size, width, gain=1.5) for size in sizes)
        self.output = Layer(width, outputs, gain)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.output(self.features(inputs))

    def features(self, inputs: Tensor) -> Tensor:
        """The last hidden layer."""
        for layer in self.hidden:
            inputs = functional.silu(layer(inputs))
        return inputs


def squash(z: Tensor) -> Tensor:
    """Level off at ±√2, so that a network stays constant in tails that it has hardly seen."""
    return z * torch.rsqrt(1 + z * z / 2)


def affine(coefficients: Tensor, z: Tensor) -> Tensor:
    """I affine functions of `z` [F, ...], given their `coefficients` [I·(F + 1), ...].

    A network that gives these, and not the results themselves, grows linearly beyond its data, as
    values and controls tend to.
    """
    basis = torch.cat([z, torch.ones_like(z[:1])])
    return (coefficients.unflatten(0, (-1, len(basis))) * basis).sum(1)
