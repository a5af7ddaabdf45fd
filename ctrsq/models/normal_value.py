"""The form that every network's J takes."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.models.base import Payoff, Valuation, ValueFunction
from ctrsq.models.scales import SUDDEN, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

FIRST_RISK = 0.7  # the deviation of what is still to come, at first, in spreads of the outcome


class Outlook(NamedTuple):
    """What a network expects of the outcome less the budget. Each is [...], in money."""

    mean: Tensor
    std: Tensor
    added: Tensor  # outside the measure: the neutral reward to come, and any entropy


class NormalValue(ValueFunction):
    """J = E φ(mean + std·Z) + added, with Z normal and a network's `Outlook`.

    At the horizon the mean is the payoff and the rest vanish, so the terminal condition is exact,
    and a kink in φ is smoothed before it. Where φ is invertible the mean alone can express any J,
    and J is fitted as that sure amount, which keeps a steep utility of order one.
    """

    def __init__(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> None:
        super().__init__()
        self.scales, self.risk, self.payoff = scales, risk, payoff
        self.soft = scales.problem.temperature > 0
        self.in_money = risk.invertible and not (scales.problem.neutral or self.soft)

    @abstractmethod
    def outlook(self, state: State) -> Outlook: ...

    def forward(self, state: State) -> Valuation:
        """Unless J is a utility of money, its unit stays near 1 where φ is flat."""
        mean, std, added = (each.double() for each in self.outlook(state))
        value = self._utility(mean, std)
        if self.soft or (self.scales.problem.compact and not self.risk.invertible):
            return Valuation(value + added)
        if self.risk.invertible:
            slope = self.risk.slope(mean.maximum(self._floor())) + 1e-300
        else:
            nudge = 1e-3 * self.scales.outcome_spread.double()
            slope = (self._utility(mean + nudge, std) - value).detach().abs() / nudge
        return Valuation(value + added, slope if self.in_money else (1 + slope) / 2)

    def worth(self, state: State) -> Tensor:
        mean, std, added = self.outlook(state)
        if self.in_money:
            return mean
        return self._utility(mean.double() if self.risk.invertible else mean, std) + added

    def unit(self, state: State) -> Tensor | float:
        return 1.0 if self.in_money else self(state).unit

    def expect(self, worths: Tensor, weights: Tensor) -> Tensor:
        if self.in_money:
            return self.risk.sure(worths, weights, self.scales.outcome_spread)
        return super().expect(worths, weights)

    def influence(self, worth: Tensor, expected: Tensor) -> Tensor | float:
        if self.in_money:
            return self.risk.slope(worth.double()) / self.risk.slope(expected.double())
        return 1.0

    def _floor(self) -> Tensor:
        return self.risk.floor(self.scales.outcome_spread.double())

    def _utility(self, mean: Tensor, std: Tensor) -> Tensor:
        """An invertible φ is continued linearly where it is undefined or would overflow."""
        if not self.risk.invertible:
            return self.risk.smoothed(mean, std)
        inside = mean.maximum(self._floor())
        return self.risk.utility(inside) + self.risk.slope(inside) * (mean - inside)


class HeadedValue(NormalValue):
    """For a network that gives the gain in money itself, and `extras` more heads."""

    def __init__(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> None:
        super().__init__(scales, risk, payoff)
        self.extras = (not risk.invertible) + 2 * scales.problem.neutral + self.soft

    @abstractmethod
    def heads(self, state: State, terminal: Tensor) -> tuple[Tensor, Tensor]:
        """The gain [...], and [extras, ...] of order one. `terminal` is b₁h(x), standardised."""

    def outlook(self, state: State) -> Outlook:
        scales, problem, b1 = self.scales, self.scales.problem, state.discount_factor
        payoff, left = self.payoff(state), scales.time_left(state)
        terminal = payoff - scales.folded(state).net_reward - scales.center[-1]
        gain, extras = self.heads(state, terminal / scales.spread[-1])
        usual = torch.tensordot(scales.baseline[:3], scales.gain_terms(state, payoff), 1)
        std = added = torch.zeros_like(left)
        if not self.risk.invertible:
            std = scales.outcome_spread * b1 * left.sqrt() * (extras[0] + FIRST_RISK).abs()
        if problem.neutral:
            steady, sudden = extras[int(not self.risk.invertible) :][:2]
            rate = scales.gain_spread * (steady + 0.3 * sudden / (left + SUDDEN))
            added = b1 * left * (scales.baseline[3] + rate)
        if self.soft:
            added = added + b1 * problem.temperature * problem.horizon * left * extras[-1]
        return Outlook(payoff.double() + usual + b1 * gain, std, added)
