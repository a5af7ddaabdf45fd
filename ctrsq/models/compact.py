"""Small networks that give affine coefficients, for learning from noisy single steps.

They cannot follow fine structure, which is what keeps them from fitting a log's noise.
"""

from functools import partial

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Quadratic, Shape, stiffness_from
from ctrsq.models.base import Payoff, QFunction
from ctrsq.models.network import Perceptron, affine, squash
from ctrsq.models.normal_value import HeadedValue
from ctrsq.models.scales import SUDDEN, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State


class CompactValue(HeadedValue):
    def __init__(
        self, scales: Scales, risk: RiskMeasure, payoff: Payoff, width: int, depth: int
    ) -> None:
        super().__init__(scales, risk, payoff)
        inputs = scales.state_size + 1
        outputs = (2 + self.extras) * (inputs + 1)
        self.net = Perceptron(inputs + scales.clock_size, outputs, width, depth)

    def heads(self, state: State, terminal: Tensor) -> tuple[Tensor, Tensor]:
        scales = self.scales
        z = torch.cat([scales.standardize(state), terminal[None]])
        heads = affine(
            self.net(torch.cat([scales.nonlinearity * squash(z), scales.clock(state)])), z
        )
        left = scales.time_left(state)
        sudden = left / (left + SUDDEN)  # for what is gained in the last moments
        return scales.gain_spread * (left * heads[0] + 0.3 * sudden * heads[1]), heads[2:]


class CompactQ(QFunction):
    """A quadratic q whose peak and curvature a network gives.

    That is exact when the drift is affine in the action, and the variance and reward quadratic.
    """

    def __init__(self, scales: Scales, width: int, depth: int) -> None:
        super().__init__(scales)
        actions = scales.problem.actions
        self.sizes = [actions.size * (scales.state_size + 1), actions.dimension]
        self.net = Perceptron(scales.state_size + scales.clock_size, sum(self.sizes), width, depth)
        self.shape = Shape(actions)

    def forward(self, state: State) -> Quadratic:
        scales = self.scales
        z = scales.standardize(state)
        outputs = self.net(torch.cat([scales.nonlinearity * squash(z), scales.clock(state)]))
        coefficients, stiffness = outputs.split(self.sizes)
        move = (affine(coefficients, z) * scales.freedom).movedim(0, -1)
        lever = scales.lever(state)
        unit = scales.action_unit / lever
        aim = torch.addcmul(scales.neutral_action + scales.first_move(state) / lever, unit, move)
        curvature = partial(stiffness_from, scales, scales.nonlinearity * stiffness.movedim(0, -1))
        return Quadratic(scales, state, aim, unit, curvature, self.shape)
