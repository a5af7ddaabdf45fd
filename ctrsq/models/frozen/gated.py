"""Gated networks for J, and for a q with one kink in each component of the action."""

import math

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Quadratic, Shape, stiffness_from
from ctrsq.models.base import Payoff, QFunction
from ctrsq.models.features import GatedNetwork, level_off
from ctrsq.models.frozen.blockwise import Blockwise
from ctrsq.models.frozen.kinked import Kinked
from ctrsq.models.normal_value import HeadedValue
from ctrsq.models.scales import SUDDEN, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

REACH = 6.0  # units of action, at which the perceptron's part of the aim levels off
# Spreads, as far as kicks reach. There the policy stops growing with the state, or a feedback
# that is right nearby could drive a stray path away exponentially.
FARTHEST = 8.0
LATE = 0.15  # the share of the horizon over which J's quadratic form sets in
FULL_FORM = 25  # states; beyond that, a sample pins down ever less of a whole matrix
# Factors on the linear outputs, the bands and the knots.
LINEAR, BAND, KNOT = 4.0, 0.5, 0.3
LEAK = 0.1  # of a negative band around a held level; with none, it could never grow again


class GatedValue(HeadedValue):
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


class GatedQ(QFunction):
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


def _readiness(states: int) -> float:
    return LINEAR * min(1, FULL_FORM / states) ** 2
