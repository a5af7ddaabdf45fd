"""Networks for J and q, which know nothing about any particular problem."""

import math
from typing import Any

import torch
from torch import Tensor

from ctrsq import checks
from ctrsq.models.action_values.blockwise import Blockwise
from ctrsq.models.action_values.kinked import Kinked
from ctrsq.models.action_values.quadratic import Quadratic, Shape, stiffness_from
from ctrsq.models.base import Model, Payoff, QFunction, ValueFunction
from ctrsq.models.compact import CompactQ, CompactValue
from ctrsq.models.features import GatedNetwork, level_off
from ctrsq.models.normal_value import SUDDEN, NormalValue
from ctrsq.models.rebalancing import RebalancingQ, RebalancingValue, held_weights
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

REACH = 6.0  # units of action, at which the perceptron's part of the aim levels off
# Spreads, as far as kicks reach. There the policy stops growing with the state, or a feedback
# that is right nearby could drive a stray path away exponentially.
FARTHEST = 8.0
LATE = 0.15  # the share of the horizon over which J's quadratic form sets in
FULL_FORM = 25  # states; beyond that, a sample pins down ever less of a whole matrix
# How readily a Newton step moves the linear outputs, the bands and the knots, beside the rest.
LINEAR, BAND, KNOT = 4.0, 0.5, 0.3
LEAK = 0.1  # of a negative band around a held level; with none, it could never grow again


class NetworkValue(NormalValue):
    """The gain is a perceptron's output, a quadratic form, and a multiple of the terminal reward.

    The last lets J drop a kink or a steep rise of h where noise and control have smoothed it away.
    """

    def __init__(
        self, scales: Scales, risk: RiskMeasure, payoff: Payoff, width: int, depth: int
    ) -> None:
        super().__init__(scales, risk, payoff)
        size = scales.state_size
        self.net = GatedNetwork(
            size, scales.clock_size - 1, 4 + self.extras, size + 1 + self.extras, width, depth
        )

    def heads(self, state: State, terminal: Tensor) -> tuple[Tensor, Tensor]:
        scales, size = self.scales, self.scales.state_size
        z, left = scales.standardize(state), scales.time_left(state)
        free, linear = self.net(z, left, [level_off(terminal), *scales.lateness(state)])
        # Each part vanishes at the horizon in its own way: steadily, late, or in the last moments.
        late, sudden = left / (left + LATE), left / (left + SUDDEN)
        form = (linear[:size] * z).sum(0) * (_readiness(size) / size) + linear[size] / 2
        smooth = left * free[0] + 0.3 * sudden * free[1] + form * late
        share = left * free[2] + 0.3 * sudden * free[3]
        terminal_unit = scales.spread[-1].minimum(scales.gain_spread)
        gain = scales.gain_spread * smooth + terminal_unit * share * terminal
        return gain, free[4:] + linear[size + 1 :] / math.sqrt(size)


class NetworkQ(QFunction):
    """A quadratic q with a kink in each component, all given by a network.

    Weights, which must sum to 1, and the soft normalisation do without the kinks. Weights that are
    held have a q of their own, `RebalancingQ`.
    """

    stiffening: Tensor  # [dimension], a factor on the curvature that the network gives
    knot: Tensor  # [m], where kinks are first looked for: at 0, if that is inside the limits

    def __init__(self, scales: Scales, width: int, depth: int) -> None:
        super().__init__(scales)
        problem, actions = scales.problem, scales.problem.actions
        self.kinked = actions.dimension == actions.size and not problem.temperature
        kinks = actions.size * self.kinked
        # Where each state has an action of its own, one gate can serve all the pairs.
        self.paired = actions.size == len(problem.x0) > 1
        self.sizes = [actions.size, kinks, kinks, actions.dimension, int(self.paired)]
        self.net = GatedNetwork(
            scales.state_size, scales.clock_size - 2, sum(self.sizes), actions.size, width, depth
        )
        self.shape = Shape(actions)
        self.register_buffer("stiffening", torch.ones(actions.dimension))
        inside = (torch.tensor(actions.low) < 0) & (torch.tensor(actions.high) > 0)
        self.register_buffer("knot", torch.where(inside, 0.0, actions.center()))

    def forward(self, state: State) -> Quadratic:
        scales = self.scales
        z, left = scales.standardize(state), scales.time_left(state)
        z = z.clamp(-FARTHEST, FARTHEST)
        free, linear = self.net(z, left, scales.lateness(state))
        bend, band, shift, stiffness, gate = free.movedim(0, -1).split(self.sizes, -1)
        readiness = _readiness(len(z)) / math.sqrt(len(z))
        move = level_off(bend, REACH) + linear.movedim(0, -1) * readiness
        if self.paired:
            own_states = level_off(z[: move.shape[-1]]).movedim(0, -1)
            move = move + torch.tanh(gate) * own_states * REACH / 2
        lever = scales.lever(state)
        unit = scales.action_unit / lever
        first, free_unit = scales.first_move(state) / lever, unit * scales.freedom
        aim = torch.addcmul(scales.neutral_action + first, free_unit, move)

        def floored() -> Tensor:
            return self.stiffening * stiffness_from(scales, stiffness)

        if not self.kinked:
            kind = Blockwise if scales.problem.actions.weights.start else Quadratic
            return kind(scales, state, aim, unit, floored, self.shape)
        knot = scales.problem.held(state.x, self.knot + KNOT * free_unit * shift)
        if held := scales.problem.schema.held:  # a trade never earns, so expect one peak
            leaks = band.new_tensor([1.0 if index is None else LEAK for index in held])
            band = torch.where(band < 0, leaks * band, band)
        band = BAND * free_unit * level_off(band, 2 * REACH)
        return Kinked(scales, state, aim, unit, floored, self.shape, knot, band)

    def stiffen(self, factor: Tensor) -> None:
        self.stiffening.mul_(factor.to(self.stiffening))

    @torch.no_grad()
    def stretch(self, unit: Tensor) -> bool:
        """Exact, but for the little that the outputs level off."""
        ratio = (self.scales.action_unit / unit)[:, None]
        bend, band, shift, _, gate = self.net.body.output.matrix.split(self.sizes)
        for rows in (self.net.linear.matrix, bend, band, shift):
            rows.mul_(ratio[: len(rows)])
        gate.mul_(ratio.mean())
        self.stiffening.div_(ratio[: len(self.stiffening), 0] ** 2)
        self.scales.action_unit.copy_(unit)
        return True


def _readiness(states: int) -> float:
    return LINEAR * min(1, FULL_FORM / states) ** 2


class MLP(Model):
    """Two networks, one for J and one for q. It is the default model for most problems.

    In each component of the action, q may have a kink or two peaks.

    Args:
        width: The units in each hidden layer.
        depth: The number of hidden layers.

    Examples:
        Pass it to `train` as `model`.

        >>> MLP(width=64)
        MLP(width=64, depth=2)
    """

    name = "mlp"
    iterations = 24

    def __init__(self, width: int = 32, depth: int = 2) -> None:
        self.width = checks.count("model.width", width, most=1024)
        self.depth = checks.count("model.depth", depth, most=8)

    def arguments(self) -> dict[str, Any]:
        return {"width": self.width, "depth": self.depth}

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        if held_weights(scales.problem):
            return RebalancingValue(scales, risk, payoff, self.width, self.depth)
        kind = CompactValue if scales.problem.compact else NetworkValue
        return kind(scales, risk, payoff, self.width, self.depth)

    def q_function(self, scales: Scales) -> QFunction:
        if held_weights(scales.problem):
            return RebalancingQ(scales, self.width, self.depth)
        kind = CompactQ if scales.problem.compact else NetworkQ
        return kind(scales, self.width, self.depth)
