"""A q of any shape over a small bounded action set, normalised on a grid."""

import math

import torch
from torch import Tensor

from ctrsq.models.base import ActionValues, QFunction
from ctrsq.models.mlp import MLP
from ctrsq.models.network import Perceptron, squash
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.rollout import State


class GenericQ(QFunction):
    """q(s, a) = f(s)ᵀg(a) − max over a, with a network for each of f and g.

    Such a product can approach any continuous function, and one pass of g serves a whole grid.
    """

    nodes: Tensor
    half_width: Tensor

    def __init__(self, scales: Scales, width: int, depth: int) -> None:
        super().__init__(scales)
        actions = scales.problem.actions
        self.register_buffer("nodes", actions.grid()[0])
        self.register_buffer("half_width", (self.nodes.amax(0) - self.nodes.amin(0)) / 2 + 1e-12)
        inputs = scales.state_size + scales.clock_size
        self.of_state = Perceptron(inputs, width, width, depth, gain=0.01)
        self.of_action = Perceptron(actions.size, width, width, depth, gain=1.0)

    def embed(self, action: Tensor) -> Tensor:
        position = 3 * (action - self.scales.neutral_action) / self.half_width
        return self.of_action(position.movedim(-1, 0)).movedim(0, -1)

    def forward(self, state: State) -> "Tabulated":
        scales = self.scales
        inputs = torch.cat([squash(scales.standardize(state)), scales.clock(state)])
        features = self.of_state(inputs).movedim(0, -1)
        return Tabulated(self, state, features * scales.rate_unit() / math.sqrt(features.shape[-1]))


class Tabulated(ActionValues):
    def __init__(self, q: GenericQ, state: State, features: Tensor) -> None:
        super().__init__(q.scales, state)
        self.q, self.features = q, features
        with torch.no_grad():
            best = (features @ q.embed(q.nodes).T).argmax(-1)
        self.mode = self.project(q.nodes[best])

    def advantage(self, action: Tensor) -> Tensor:
        peak = (self.q.embed(self.mode) * self.features).sum(-1)
        return torch.einsum("...i,...i->...", self.q.embed(action), self.features) - peak

    def displacement(self, noise: Tensor) -> Tensor:
        return self.actions.complete(noise) * self.q.half_width

    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        """Half are near the mode, to place it exactly, and half anywhere, to find a better peak."""
        noise = torch.empty_like(self.mode[..., : self.actions.dimension])
        near = self.mode + size / 5 * self.displacement(noise.normal_(generator=generator))
        nodes = self.q.nodes
        index = torch.empty_like(self.state.t, dtype=torch.long)
        index.random_(2 * len(nodes), generator=generator)
        anywhere = (index < len(nodes))[..., None]
        return self.project(torch.where(anywhere, nodes[index % len(nodes)], near))

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distance = ((action - self.mode) / self.q.half_width).square().sum(-1)
        return 1 / ((distance + near) * self.scales.rate_unit())


class Generic(MLP):
    r"""The value function of `MLP`, with a q that may have any shape in the action.

    It needs a bounded action set of one or two dimensions, on a grid over which q is maximised:

    $$
    q(s, a) = f(s)^T g(a) - \max_{a'} f(s)^T g(a')
    $$

    Args:
        width: The units in each hidden layer.
        depth: The number of hidden layers.

    Examples:
        Pass it to `train` as `model`.

        >>> Generic(depth=3)
        Generic(width=32, depth=3)
    """

    name = "generic"

    def misfit(self, problem: Problem) -> str | None:
        if problem.actions.griddable:
            return None
        return "it needs a bounded action set of one or two dimensions"

    def q_function(self, scales: Scales) -> QFunction:
        return GenericQ(scales, self.width, self.depth)
