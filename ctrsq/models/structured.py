"""The paper's parameterization for mean-variance portfolios, for any number of holdings.

With two holdings it has the paper's eight parameters. They are stored in units that make each of
order one, and `readout` gives them as the paper does. All start knowing nothing of the market.
"""

from typing import Any

import torch
from torch import Tensor

from ctrsq.models.action_values.quadratic import Quadratic, Shape
from ctrsq.models.base import Model, Payoff, QFunction, Valuation, ValueFunction
from ctrsq.models.network import Numbers
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State


class StructuredValue(ValueFunction):
    """J = c₀ + c₁x + c₂x², with the rates θ = (P_x, P_xx, P_nl)."""

    def __init__(self, scales: Scales, alpha: float) -> None:
        super().__init__()
        self.scales, self.alpha = scales, alpha
        self.rates = Numbers(3)  # θ × horizon

    def forward(self, state: State) -> Valuation:
        left, alpha = self.scales.time_left(state).double(), self.alpha
        p_x, p_xx, p_nl = self.rates(state.t) * left
        b0, wealth = state.net_reward.double(), state.discount_factor * state.x[..., 0].double()
        room = 1 - alpha * b0
        c0 = b0 * (1 - alpha / 2 * b0) + room**2 / alpha * p_nl * _mean_decay(2 * (p_xx + p_nl))
        c1 = room * torch.exp(p_x - 2 * p_nl)
        c2 = -alpha / 2 * torch.exp(2 * (p_x + p_xx - p_nl))
        return Valuation(c0 + c1 * wealth + c2 * wealth**2)


class StructuredQ(QFunction):
    """q = c₂x²(a − a*)ᵀ sv (a − a*) over all holdings but the last: a* = a₀ − a₁(1 + c₁/(2c₂x))."""

    def __init__(self, scales: Scales, alpha: float) -> None:
        super().__init__(scales)
        self.alpha = alpha
        size = scales.problem.actions.dimension
        # a₀ from equal weights, a₁ in `tilt_unit`s, and (c1e, c2e) × horizon
        self.sizes = [size, size, 1, 1]
        self.numbers = Numbers(sum(self.sizes))
        self.shape = Shape(scales.problem.actions)  # sv, in `variance_unit`s

    def tilt_unit(self) -> Tensor:
        return self.scales.action_unit[0] * self.alpha

    def variance_unit(self) -> Tensor:
        return self.scales.rate_unit() / (self.alpha * self.scales.action_unit[0] ** 2)

    def forward(self, state: State) -> Quadratic:
        scales, actions = self.scales, self.scales.problem.actions
        left, b1 = scales.time_left(state)[..., None], state.discount_factor[..., None]
        hedge, tilt, c1e, c2e = self.numbers(state.t).movedim(0, -1).split(self.sizes, -1)
        target = (1 / self.alpha - state.net_reward[..., None]) / b1 * torch.exp((c1e - c2e) * left)
        wealth = scales.lever(state)
        free = hedge - tilt * self.tilt_unit() * (1 - target / wealth)
        aim = scales.neutral_action + actions.complete(free)

        def stiffness() -> Tensor:
            return scales.rate_unit() * b1**2 * torch.exp(c2e * left)

        return Quadratic(scales, state, aim, scales.action_unit / wealth, stiffness, self.shape)


class Structured(Model):
    r"""The paper's model, which is exact for a mean-variance portfolio with unlimited weights.

    J is quadratic in the wealth x, and q in the weights a of all holdings but the last:

    $$
    J = c_0 + c_1 x + c_2 x^2, \qquad q = c_2 x^2 (a - a^*)^T S (a - a^*)
    $$

    Examples:
        Pass it to `train` as `model`.

        >>> Structured().name
        'structured'
    """

    name = "structured"
    iterations = 20

    def arguments(self) -> dict[str, Any]:
        return {}

    def misfit(self, problem: Problem) -> str | None:
        needs = {
            "a portfolio without contributions or costs": problem.self_financing,
            "unlimited weights": problem.actions.unlimited,
            "the mean-variance measure (oce=mv)": problem.variance_aversion is not None,
            "an env with no neutral_reward": not problem.neutral,
            "the hard normalisation": not problem.temperature,
        }
        missing = [need for need, met in needs.items() if not met]
        return f"it needs {' and '.join(missing)}" if missing else None

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> ValueFunction:
        return StructuredValue(scales, scales.problem.variance_aversion or 0.0)

    def q_function(self, scales: Scales) -> QFunction:
        return StructuredQ(scales, scales.problem.variance_aversion or 0.0)

    @torch.no_grad()
    def readout(self, value: ValueFunction, q: QFunction) -> dict[str, Tensor]:
        assert isinstance(value, StructuredValue) and isinstance(q, StructuredQ)
        horizon, factor = q.scales.problem.horizon, q.shape.matrix()
        p_x, p_xx, p_nl = value.rates.values / horizon
        hedge, tilt, c1e, c2e = q.numbers.values.split(q.sizes)
        return {
            "P_x": p_x,
            "P_xx": p_xx,
            "P_nl": p_nl,
            "a0": q.scales.neutral_action[:-1] + hedge,
            "a1": tilt * q.tilt_unit(),
            "sv": factor.T @ factor * q.variance_unit(),
            "c1e": c1e[0] / horizon,
            "c2e": c2e[0] / horizon,
        }


def _mean_decay(z: Tensor) -> Tensor:
    """(1 − e^(−z))/z, also at 0."""
    small = z.abs() < 1e-6
    safe = torch.where(small, 1.0, z)
    return torch.where(small, 1 - z / 2, -torch.expm1(-safe) / safe)
