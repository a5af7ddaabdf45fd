"""The default model."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ctrsq import checks
from ctrsq.models.base import Payoff, QFunction, ValueFunction
from ctrsq.models.compact import CompactQ, CompactValue
from ctrsq.models.frozen.gated import GatedQ, GatedValue
from ctrsq.models.network import Layer
from ctrsq.models.networks import Networks
from ctrsq.models.rebalancing import RebalancingQ, RebalancingValue, held_weights
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure

GAIN = 1.5  # of the hidden layers' first weights


class SkipPerceptron(nn.Module):
    """Hidden SiLU layers, and an output that starts at zero and also sees the inputs."""

    def __init__(self, inputs: int, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        sizes = [inputs] + [width] * (depth - 1)
        self.hidden = nn.ModuleList(Layer(size, width, GAIN) for size in sizes)
        self.output = Layer(width + inputs, outputs)

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = inputs.T
        for layer in self.hidden:
            hidden = nn.functional.silu(layer(hidden))
        return self.output(torch.cat([hidden, inputs.T])).T


class MLP(Networks):
    """`Networks` with a perceptron for each of J and q. It is the default for most problems.

    Two kinds of problem get networks of a narrower form: portfolios that pay to trade, and
    learning from single noisy steps.

    Args:
        width: The units in each hidden layer of q. J, which must be more exact, has twice as many.
        depth: The number of hidden layers.

    Examples:
        Pass it to `train` as `model`.

        >>> MLP(width=64)
        MLP(width=64, depth=2)
    """

    name = "mlp"

    def __init__(self, width: int = 32, depth: int = 2) -> None:
        self.width = checks.count("model.width", width, most=1024)
        self.depth = checks.count("model.depth", depth, most=8)
        value, q = (
            partial(SkipPerceptron, width=each * self.width, depth=self.depth) for each in (2, 1)
        )
        super().__init__(value, q)

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width, "depth": self.depth}

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        problem, sizes = scales.problem, (self.width, self.depth)
        if held_weights(problem):
            return RebalancingValue(scales, risk, payoff, *sizes)
        if problem.compact or problem.frozen:
            return (CompactValue if problem.compact else GatedValue)(scales, risk, payoff, *sizes)
        return super().value_function(scales, risk, payoff)

    def q_function(self, scales: Scales) -> QFunction:
        problem, sizes = scales.problem, (self.width, self.depth)
        if held_weights(problem):
            return RebalancingQ(scales, *sizes)
        if problem.compact or problem.frozen:
            return (CompactQ if problem.compact else GatedQ)(scales, *sizes)
        return super().q_function(scales)
