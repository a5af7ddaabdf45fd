"""Networks for J and for a concave q, which know nothing about any particular problem."""

from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.models.base import Model, Payoff, QFunction, Valuation, ValueFunction
from ctrsq.models.network import Perceptron, affine, squash
from ctrsq.models.quadratic import Quadratic, Shape
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

SUDDEN = 0.03  # the share of the horizon that counts as its last moments
LEAST_STIFFNESS = 0.02  # in rate units; with none, a flat q would never move its peak again


class NetworkValue(ValueFunction):
    """J = E φ(b₀ + b₁(h(x) + gain + risk·Z)), Z normal, with the network giving gain and risk.

    Both vanish at the horizon, so the terminal condition is exact and a kink in φ is smoothed
    before it. Where φ is invertible, the gain alone can express any J. The soft normalisation adds
    the entropy that is yet to come.
    """

    def __init__(
        self, scales: Scales, risk: RiskMeasure, payoff: Payoff, width: int, depth: int
    ) -> None:
        super().__init__()
        self.scales, self.risk, self.payoff = scales, risk, payoff
        self.soft = scales.problem.temperature > 0
        self.in_money = risk.invertible and not self.soft
        heads = 2 + (not risk.invertible) + self.soft
        inputs = scales.state_size + 1
        self.net = Perceptron(inputs + scales.clock_size, heads * (inputs + 1), width, depth)

    def forward(self, state: State) -> Valuation:
        scales, discount_factor = self.scales, state.discount_factor
        payoff = self.payoff(state)
        terminal = ((payoff - state.net_reward) - scales.center[-1]) / scales.spread[-1]
        z = torch.cat([scales.standardize(state), terminal[None]])
        outputs = self.net(torch.cat([scales.pliancy * squash(z), scales.clock(state)]))
        heads = affine(outputs, z).unbind()

        left = scales.time_left(state)
        sudden = left / (left + SUDDEN)  # for what is gained in the last moments
        gain = scales.gain_spread * (left * heads[0] + 0.3 * sudden * heads[1])
        mean = payoff.double() + discount_factor * gain
        if self.risk.invertible:
            valuation = self._utility(mean)
        else:
            std = scales.outcome_spread * discount_factor * left.sqrt() * (heads[2] + 0.7).abs()
            valuation = Valuation(self.risk.smoothed(mean, std.double()))
        if not self.soft:
            return valuation
        entropy = scales.problem.temperature * scales.problem.horizon * left * heads[-1]
        return Valuation(valuation.value + discount_factor * entropy)

    def _utility(self, sure: Tensor) -> Valuation:
        """φ of a sure amount, continued linearly where φ is undefined or would overflow."""
        floor = self.risk.floor(self.scales.outcome_spread.double())
        inside = torch.maximum(sure, floor)
        slope = self.risk.slope(inside)
        return Valuation(self.risk.utility(inside) + slope * (sure - inside), slope + 1e-300)


class NetworkQ(QFunction):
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
        outputs = self.net(torch.cat([scales.pliancy * squash(z), scales.clock(state)]))
        coefficients, stiffness = outputs.split(self.sizes)
        move = (affine(coefficients, z) * scales.freedom).movedim(0, -1)
        lever = scales.lever(state)
        unit = scales.action_unit / lever
        aim = torch.addcmul(scales.neutral_action + scales.first_move(state) / lever, unit, move)

        def floored() -> Tensor:
            free = torch.exp(6 * torch.tanh(scales.pliancy * stiffness / 3)).movedim(0, -1)
            return scales.rate_unit() * (free + LEAST_STIFFNESS)

        return Quadratic(scales, state, aim, unit, floored, self.shape)


class MLP(Model):
    """Two networks, each with `depth` hidden layers of `width` units."""

    name = "mlp"

    def __init__(self, width: int = 32, depth: int = 2) -> None:
        self.width = checks.count("model.width", width, most=1024)
        self.depth = checks.count("model.depth", depth, most=8)

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width, "depth": self.depth}

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        return NetworkValue(scales, risk, payoff, self.width, self.depth)

    def q_function(self, scales: Scales) -> QFunction:
        return NetworkQ(scales, self.width, self.depth)
