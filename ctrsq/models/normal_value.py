"""The form that every network's J takes."""

from abc import abstractmethod

import torch
from torch import Tensor

from ctrsq.models.base import Payoff, Valuation, ValueFunction
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

SUDDEN = 0.03  # the share of the horizon that counts as its last moments


class NormalValue(ValueFunction):
    """J = E φ(b₀ + b₁(h(x) + gain + risk·Z)), Z normal, with a network giving gain and risk.

    Both vanish at the horizon, so the terminal condition is exact and a kink in φ is smoothed
    before it. Where φ is invertible, the gain alone can express any J. What counts outside φ is
    added, and vanishes at the horizon too: the neutral reward that is yet to come, and under the
    soft normalisation the entropy.
    """

    def __init__(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> None:
        super().__init__()
        self.scales, self.risk, self.payoff = scales, risk, payoff
        self.soft = scales.problem.temperature > 0
        self.extras = (not risk.invertible) + 2 * scales.problem.neutral + self.soft

    @abstractmethod
    def heads(self, state: State, terminal: Tensor) -> tuple[Tensor, Tensor]:
        """The gain [...] in money, and [extras, ...] numbers of order one for the rest.

        `terminal` is b₁h(x), standardised.
        """

    def forward(self, state: State) -> Valuation:
        scales, discount_factor = self.scales, state.discount_factor
        payoff, left = self.payoff(state), scales.time_left(state)
        terminal = ((payoff - scales.folded(state).net_reward) - scales.center[-1]) / scales.spread[
            -1
        ]
        gain, extras = self.heads(state, terminal)
        mean = payoff.double() + discount_factor * gain
        if self.risk.invertible:
            valuation = self._utility(mean)
        else:
            std = scales.outcome_spread * discount_factor * left.sqrt() * (extras[0] + 0.7).abs()
            valuation = self._smoothed(mean, std.double())
        if scales.problem.neutral:
            steady, sudden = extras[int(not self.risk.invertible) :][:2]
            to_come = scales.gain_spread * left * (steady + 0.3 * sudden / (left + SUDDEN))
            # One more of money is worth φ′ inside the measure, and 1 outside it.
            valuation = Valuation(
                valuation.value + discount_factor * to_come, (valuation.unit + 1) / 2
            )
        if not self.soft:
            return valuation
        entropy = scales.problem.temperature * scales.problem.horizon * left * extras[-1]
        return Valuation(valuation.value + discount_factor * entropy)

    def _smoothed(self, mean: Tensor, std: Tensor) -> Valuation:
        """E φ(mean + std·Z). Its unit follows its slope, but stays near 1 where φ is flat.

        Otherwise the states deep in a thin tail, where φ′ is huge, would rule every fit.
        """
        value = self.risk.smoothed(mean, std)
        if self.scales.problem.compact:
            return Valuation(value)
        nudge = 1e-3 * self.scales.outcome_spread.double()
        slope = (self.risk.smoothed(mean.detach() + nudge, std.detach()) - value.detach()) / nudge
        return Valuation(value, ((1 + slope**2) / 2).sqrt())

    def _utility(self, sure: Tensor) -> Valuation:
        """φ of a sure amount, continued linearly where φ is undefined or would overflow."""
        floor = self.risk.floor(self.scales.outcome_spread.double())
        inside = torch.maximum(sure, floor)
        slope = self.risk.slope(inside)
        return Valuation(self.risk.utility(inside) + slope * (sure - inside), slope + 1e-300)
