"""J and q for a portfolio that holds its weights from one step to the next, as under costs.

A network that saw every weight would have to find a no-trade band in as many dimensions. Here it
sees only time and the other states, such as wealth, and gives each holding's band. The weights come
in through the form that a proportional cost leads to. The size of the cost is learned too.
"""

import torch
from torch import Tensor, nn

from ctrsq.envs import Weights
from ctrsq.models.action_values.quadratic import LEAST_STIFFNESS, stiffness_from
from ctrsq.models.action_values.thresholded import Thresholded
from ctrsq.models.base import Payoff, QFunction
from ctrsq.models.features import GatedNetwork, level_off
from ctrsq.models.network import Numbers
from ctrsq.models.normal_value import HeadedValue
from ctrsq.models.problem import Problem
from ctrsq.models.scales import SUDDEN, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

BAND = 0.3  # units of action, from a band's middle to its edge, at first
SLOPE = 0.05  # the unit of J's slope in a weight, as a share of the outcome's spread
RESERVE = 4.0  # units of action, by which a band widens where q is as flat as it can be
OWN = 0.5  # how readily training tells one holding from the others
HALVINGS = 6  # of the range of the common shift; J is stationary in it, so few will do


def held_weights(problem: Problem) -> list[int]:
    """The states that hold the action's weights, or none if these models do not apply."""
    held = [index for index in problem.schema.held or () if index is not None]
    weights = isinstance(problem.actions, Weights) and len(held) == problem.actions.size
    special = problem.compact or problem.temperature or problem.schema.limits
    return held if weights and not special else []


def _shared(numbers: Numbers, like: Tensor) -> Tensor:
    """[count, 1, ...], to broadcast against `like`."""
    return numbers.values.view(-1, *[1] * like.ndim)


class Context(nn.Module):
    """A network of everything but the weights."""

    def __init__(self, scales: Scales, outputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.scales, self.held = scales, held_weights(scales.problem)
        self.others = [i for i in range(scales.state_size) if i not in self.held]
        self.sizes = [len(self.held), outputs]
        self.net = GatedNetwork(
            len(self.others), scales.clock_size - 2, sum(self.sizes), 1, width, depth
        )
        self.usual = Numbers(len(self.held))

    def forward(self, state: State) -> tuple[Tensor, Tensor, Tensor]:
        """The middle of each band [m, ...], in units from the first policy, then the `outputs`
        [outputs, ...], and one more [...] that grows linearly with the state.
        """
        scales = self.scales
        z, left = scales.standardize(state)[self.others], scales.time_left(state)
        free, linear = self.net(z, left, scales.lateness(state))
        middle, outputs = free.split(self.sizes)
        return middle + _shared(self.usual, left), outputs, linear[0]


class RebalancingValue(HeadedValue):
    """The gain is a network's output, less a loss for each weight's distance from its band."""

    def __init__(
        self, scales: Scales, risk: RiskMeasure, payoff: Payoff, width: int, depth: int
    ) -> None:
        super().__init__(scales, risk, payoff)
        self.context = Context(scales, 4 + self.extras, width, depth)
        self.own, self.slack = Numbers(3 * scales.problem.actions.size), Numbers(1)

    def heads(self, state: State, terminal: Tensor) -> tuple[Tensor, Tensor]:
        scales, left = self.scales, self.scales.time_left(state)
        middle, free, linear = self.context(state)
        steady, sudden, slope, log_width = free[:4]
        own_slope, own_width, own_loading = (OWN * _shared(self.own, left)).chunk(3)
        moved = state.x[..., self.context.held] - (scales.neutral_action + scales.action_offset)
        width = level_off(log_width).exp() * (BAND * own_width.exp())
        away = ((moved / scales.action_unit).movedim(-1, 0) - middle) / width
        slack = BAND * _shared(self.slack, left)[0].exp()
        loss = _coupled_loss(away, (1 + own_slope).abs() * width, 1 + own_loading, slack)
        unit = SLOPE * scales.outcome_spread * scales.action_unit[0]
        before_horizon = (left * scales.problem.steps).clamp(max=1)
        smooth = left * (steady + linear) + 0.3 * sudden * left / (left + SUDDEN)
        return scales.gain_spread * smooth - unit * before_horizon * slope * loss, free[4:]


def _coupled_loss(away: Tensor, sizes: Tensor, loadings: Tensor, slack: Tensor) -> Tensor:
    """max over ν of Σ sizes·ψ(away + ν·loadings) − ½Cν², where all but `slack` are [m, ...].

    ψ′ is (3x − x³)/2 inside a band, where |x| < 1, and ±1 outside it, as in the expansion of the
    value for small costs. The common shift ν makes the bands narrow along one direction, since
    holdings that move together stand in for one another. C leaves ν's problem just concave.
    """
    firmness = 1.5 * (1 + slack) * (sizes * loadings.square()).sum(0)
    with torch.no_grad():
        pulls = sizes * loadings / firmness
        shift, step = torch.zeros_like(firmness), pulls.abs().sum(0)
        for _ in range(HALVINGS):
            inside, step = torch.addcmul(away, shift, loadings).clamp_(-1, 1), step / 2
            pull = (pulls * inside).mul_(inside.square_().mul_(-0.5).add_(1.5)).sum(0)
            shift = shift + step * (pull - shift).sign()
    away = torch.addcmul(away, shift, loadings)
    inside = away.clamp(-1, 1)
    losses = inside.square() * (0.75 - inside.square() / 8) + (away - inside).abs()
    return (sizes * losses).sum(0) - firmness * shift.square() / 2


class RebalancingQ(QFunction):
    """Each holding has an aim, and its own multiples of one curvature and of one kink."""

    stiffening: Tensor  # a factor on all of q

    def __init__(self, scales: Scales, width: int, depth: int) -> None:
        super().__init__(scales)
        self.context = Context(scales, 2, width, depth)
        self.own = Numbers(2 * scales.problem.actions.size)
        self.register_buffer("stiffening", torch.ones(()))

    def forward(self, state: State) -> Thresholded:
        scales, unit = self.scales, self.scales.freedom * self.scales.action_unit
        middle, (curvature, kink), linear = self.context(state)
        own_curvature, own_kink = (OWN * _shared(self.own, state.t)).movedim(0, -1).chunk(2, -1)
        aim = scales.neutral_action + scales.action_offset + unit * middle.movedim(0, -1)
        stiffness = stiffness_from(scales, curvature[..., None] / 2 + own_curvature)
        kink = stiffness_from(scales, (kink + linear)[..., None] / 2)
        band = BAND * unit * kink * (1 + own_kink).abs() / stiffness
        size = torch.maximum(kink, stiffness.mean(-1, keepdim=True)) / scales.rate_unit()
        reserve = RESERVE * unit * (LEAST_STIFFNESS / size) ** 3
        present = state.x[..., self.context.held]
        return Thresholded(scales, state, present, aim, band, self.stiffening * stiffness, reserve)
