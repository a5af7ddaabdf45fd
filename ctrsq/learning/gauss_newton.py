"""Damped Gauss-Newton steps for any module whose parameters live in Layers.

A step solves (H + λ)d = g, where H = Σ w·ξξᵀ for the test functions ξ, by conjugate gradients with
a Kronecker-factored preconditioner. H is never formed. The step shrinks with the residual, so the
same settings serve problems of any scale, and nothing is carried from one step to the next.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctrsq.learning import ranks
from ctrsq.models.network import Layer

CONJUGATE_STEPS = 8  # few will do with the preconditioner, and the next sample goes on from there
LEVERAGE = 4.0  # a test function's square, over the 90th percentile, at which its weight halves


class Call(NamedTuple):
    layer: Layer
    inputs: Tensor  # [I, ...]
    outputs: Tensor  # [O, ...]


class Trust(NamedTuple):
    boldness: float  # λ is the mean squared residual over this squared
    longest: float  # the norm of a step, at most


def layers_of(module: nn.Module) -> list[Layer]:
    return [each for each in module.modules() if isinstance(each, Layer)]


@contextmanager
def recording(module: nn.Module) -> Iterator[list[Call]]:
    """Collect every differentiable call of the module's layers."""
    calls: list[Call] = []

    def record(layer: Layer, arguments: tuple[Tensor, ...], outputs: Tensor) -> None:
        if outputs.requires_grad:
            calls.append(Call(layer, arguments[0].detach(), outputs))

    hooks = [layer.register_forward_hook(record) for layer in layers_of(module)]
    try:
        yield calls
    finally:
        for hook in hooks:
            hook.remove()


class Jacobian:
    """The gradient of each of `outputs` [...], which must depend on its own sample alone."""

    def __init__(self, module: nn.Module, calls: list[Call], outputs: Tensor) -> None:
        slopes = torch.autograd.grad(
            outputs.sum(), [call.outputs for call in calls], retain_graph=True
        )
        self.shape, self.layers = outputs.shape, layers_of(module)
        self.blocks = [_Block(layer, calls, slopes, outputs.numel()) for layer in self.layers]

    def square_norms(self) -> Tensor:
        return torch.stack([block.square_norms() for block in self.blocks]).sum(0).view(self.shape)

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        """How each output [N] moves with these changes to the layers' matrices."""
        pairs = zip(self.blocks, changes, strict=True)
        return torch.stack([block.push(change) for block, change in pairs]).sum(0)

    def pull(self, numbers: Tensor) -> list[Tensor]:
        """Σ numbers·gradient, a matrix for each layer."""
        return [block.pull(numbers) for block in self.blocks]

    @torch.no_grad()
    def solve(
        self, gradients: Sequence[Tensor], weights: Tensor, energy: Tensor, trust: Trust
    ) -> list[Tensor]:
        """d, a matrix for each layer. `gradients` and `energy`, Σ w·residual², are of all ranks."""
        blocks, weights, damping = self.blocks, weights.flatten() / energy, trust.boldness**-2
        factors = ranks.average([each for block in blocks for each in block.factors(weights)])
        inverses = [
            _kronecker_inverse(rows, columns, damping)
            for rows, columns in zip(factors[::2], factors[1::2], strict=True)
        ]

        def split(vector: Tensor) -> list[Tensor]:
            parts = vector.split([gradient.numel() for gradient in gradients])
            return [part.view_as(like) for part, like in zip(parts, gradients, strict=True)]

        def multiply(vector: Tensor) -> Tensor:
            (product,) = ranks.average([_join(self.pull(self.push(split(vector)) * weights))])
            return product.add_(vector, alpha=damping)

        def precondition(vector: Tensor) -> Tensor:
            pairs = zip(inverses, split(vector), strict=True)
            return _join([inverse(part) for inverse, part in pairs])

        step = _conjugate_gradients(multiply, precondition, _join(gradients) / energy)
        return split(step * (trust.longest / step.norm()).clamp(max=1))


def restraint(leverage: Tensor) -> Tensor:
    """A factor up to 1 that keeps a few samples with huge test functions from deciding the step."""
    flat = leverage.flatten()[:: leverage.numel() // 2048 | 1]
    (usual,) = ranks.average([flat.kthvalue(1 + int(0.9 * (len(flat) - 1))).values])
    return (1 / (1 + leverage / (LEVERAGE * usual + 1e-30))).nan_to_num(0.0)


class _Block:
    """One layer's part of the Jacobian: for each sample and call, an outer product."""

    def __init__(
        self, layer: Layer, calls: list[Call], slopes: Sequence[Tensor], samples: int
    ) -> None:
        own = [index for index, call in enumerate(calls) if call.layer is layer]
        self.samples = samples
        self.inputs = torch.cat([layer.padded(calls[i].inputs).flatten(1) for i in own], 1)
        self.slopes = torch.cat([slopes[i].flatten(1) for i in own], 1).contiguous()
        self.input_norms, self.slope_norms = (
            self.inputs.square().sum(0),
            self.slopes.square().sum(0),
        )

    def square_norms(self) -> Tensor:
        return (self.input_norms * self.slope_norms).view(-1, self.samples).sum(0)

    def push(self, change: Tensor) -> Tensor:
        """How each sample's output moves with this change to the matrix."""
        return (change @ self.inputs).mul_(self.slopes).view(-1, self.samples).sum(0)

    def pull(self, numbers: Tensor) -> Tensor:
        """The transpose of `push`."""
        return (self.slopes.view(-1, self.samples) * numbers).view_as(self.slopes) @ self.inputs.T

    def factors(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Two matrices whose Kronecker product, over their trace, is near this block of H."""
        weights = weights.repeat(len(self.input_norms) // self.samples)
        rows = (self.slopes * (weights * self.input_norms)) @ self.slopes.T
        columns = (self.inputs * (weights * self.slope_norms)) @ self.inputs.T
        return rows, columns


def _kronecker_inverse(rows: Tensor, columns: Tensor, damping: float) -> Callable[[Tensor], Tensor]:
    trace = rows.trace() + 1e-30
    (row_scales, left), (column_scales, right) = (
        torch.linalg.eigh((factor / trace).nan_to_num(0.0, 0.0, 0.0).double())
        for factor in (rows, columns)
    )
    spectrum = (torch.outer(row_scales.abs(), column_scales.abs()) + 1e-7) * trace + damping
    left, right, spectrum = left.to(rows), right.to(rows), spectrum.to(rows)
    return lambda matrix: left @ (left.T @ matrix @ right / spectrum) @ right.T


def _conjugate_gradients(
    multiply: Callable[[Tensor], Tensor], precondition: Callable[[Tensor], Tensor], target: Tensor
) -> Tensor:
    solution, residual, direction = torch.zeros_like(target), target, torch.zeros_like(target)
    previous = target.new_ones(())
    for _ in range(CONJUGATE_STEPS):
        preferred = precondition(residual)
        size = residual @ preferred
        direction = preferred + size / (previous + 1e-30) * direction
        image = multiply(direction)
        length = size / (direction @ image + 1e-30)
        solution, residual, previous = (
            solution + length * direction,
            residual - length * image,
            size,
        )
    return solution


def _join(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten() for part in parts])
