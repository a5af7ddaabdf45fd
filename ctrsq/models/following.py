"""J and q of a given policy: the constraint of policy evaluation, in place of optimality's."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Shape
from ctrsq.models.base import ActionValues, Payoff, QFunction, Valuation, ValueFunction
from ctrsq.models.mlp import MLP
from ctrsq.models.network import Perceptron, affine, squash
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, State

KnownJ = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of t [B], x [B, d], b₀ and b₁ [B]


class KnownValue(ValueFunction):
    def __init__(self, function: KnownJ) -> None:
        super().__init__()
        self.function = function

    def forward(self, state: State) -> Valuation:
        flat = state.flatten().map(Tensor.double)
        return Valuation(self.function(*flat).reshape(state.t.shape))


class FollowingQ(QFunction):
    """A quadratic around the policy's mean. It need not be concave, as the policy is no optimum."""

    improves = False

    def __init__(
        self, scales: Scales, mean: Actor, std: list[float] | None, width: int, depth: int
    ) -> None:
        super().__init__(scales)
        self.mean, self.std = mean, std
        actions = scales.problem.actions
        terms = (2 * actions.dimension + 1) * (scales.state_size + 1)
        self.net = Perceptron(scales.state_size + scales.clock_size, terms, width, depth)
        self.shape = Shape(actions)

    def forward(self, state: State) -> "Followed":
        return Followed(self, state)


class Followed(ActionValues):
    """Its mode is the given policy's mean, so that a learner's episodes follow that policy."""

    def __init__(self, q: FollowingQ, state: State) -> None:
        super().__init__(q.scales, state)
        self.q, self.unit = q, q.scales.action_unit / q.scales.lever(state)
        with torch.no_grad():
            mean = q.mean(state.flatten()).to(state.x)
        self.mode = self.project(mean.unflatten(0, state.t.shape))

    def __call__(self, action: Tensor) -> Tensor:
        """q, with q(π) + τb₁·Ent(π) = 0."""
        if self.q.std is None:
            return self.advantage(action)
        with torch.no_grad():  # 2n points give the exact Gaussian mean of a quadratic
            arms = self.actions.complete(self.mode.new_tensor(self.q.std).diag())
            arms = arms.view(len(arms), *[1] * self.state.t.ndim, -1) * math.sqrt(len(arms))
            average = self.advantage(self.mode + torch.cat([arms, -arms])).mean(0)
        entropy = sum(math.log(2 * math.pi * math.e * std**2) / 2 for std in self.q.std)
        heat = self.scales.problem.temperature * self.state.discount_factor
        return self.advantage(action) - average - heat * entropy

    def advantage(self, action: Tensor) -> Tensor:
        scales, size = self.scales, self.actions.dimension
        z = scales.standardize(self.state)
        outputs = self.q.net(torch.cat([squash(z), scales.clock(self.state)]))
        slope, bend, shared = affine(outputs, z).movedim(0, -1).split([size, size, 1], -1)
        error = ((action - self.mode) / self.unit)[..., :size]
        across = shared[..., 0] * self.q.shape(error).square().sum(0)
        return scales.rate_unit() * ((error * (slope + bend * error)).sum(-1) + across)

    def displacement(self, noise: Tensor) -> Tensor:
        """A Gaussian policy's own noise, so that observed episodes are on-policy."""
        if self.q.std is None:
            return self.actions.complete(noise) * self.unit
        return self.actions.complete(noise * noise.new_tensor(self.q.std))

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distance = ((action - self.mode) / self.unit).square().mean(-1)
        return 1 / (self.scales.rate_unit() * (distance + max(near, 1.0)))


class Following(MLP):
    """Networks for the policy that adds normal noise of deviation `std`, if any, to `mean`.

    With a `known` J, only q is learned.
    """

    name = "following"

    def __init__(
        self, mean: Actor, std: list[float] | None = None, known: KnownJ | None = None
    ) -> None:
        super().__init__()
        self.mean, self.std, self.known = mean, std, known

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        if self.known is None:
            return super().value_function(scales, risk, payoff)
        return KnownValue(self.known)

    def q_function(self, scales: Scales) -> QFunction:
        return FollowingQ(scales, self.mean, self.std, self.width, self.depth)
