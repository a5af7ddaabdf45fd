"""The paper's eight parameters in its own units, on which Algorithm 2 takes plain gradient steps.

These are the functions of `structured`, for two holdings. Each parameter is stored as [copies].
With several copies, episode i of a batch uses copy i, so that independent runs share one rollout.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ctrsq.models.base import ActionValues, Payoff, QFunction, Valuation, ValueFunction
from ctrsq.models.problem import Problem
from ctrsq.models.scales import Scales
from ctrsq.models.structured import Structured
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

THETA = ("P_x", "P_xx", "P_nl")
PSI = ("a0", "a1", "sv", "c1e", "c2e")
# Equal weights and no view of the market. At P_xx + P_nl = 0, the printed c₀ is 0/0.
COLD_START = dict.fromkeys(THETA + PSI, 0.0) | {"P_nl": 0.01, "a0": 0.5, "sv": 0.1}


def _parameter(names: tuple[str, ...], start: Mapping[str, float | Tensor]) -> nn.Parameter:
    rows = [torch.as_tensor(start[name], dtype=torch.float64).flatten() for name in names]
    return nn.Parameter(torch.stack(torch.broadcast_tensors(*rows)))


class PrintedValue(ValueFunction):
    """J = c₀ + c₁x + c₂x²."""

    def __init__(self, problem: Problem, start: Mapping[str, float | Tensor]) -> None:
        super().__init__()
        self.horizon, self.alpha = problem.horizon, problem.variance_aversion or 0.0
        self.theta = _parameter(THETA, start)

    def forward(self, state: State) -> Valuation:
        (t, x, b0, b1), alpha = state, self.alpha
        p_x, p_xx, p_nl = self.theta
        left, rate = self.horizon - t, 2 * (p_xx + p_nl)
        gain = (1 - alpha * b0) ** 2 * p_nl / (alpha * rate) * -torch.expm1(-rate * left)
        c0 = b0 * (1 - alpha / 2 * b0) + gain
        c1 = (1 - alpha * b0) * b1 * torch.exp((p_x - 2 * p_nl) * left)
        c2 = -alpha / 2 * b1**2 * torch.exp(2 * (p_x + p_xx - p_nl) * left)
        return Valuation(c0 + c1 * x[..., 0] + c2 * x[..., 0] ** 2)


class PrintedQ(QFunction):
    """q = sv·c₂x²(a − a*)², where a is the first weight and a* = a₀ − a₁(1 + c₁/(2c₂x))."""

    def __init__(self, scales: Scales, start: Mapping[str, float | Tensor]) -> None:
        super().__init__(scales)
        self.alpha = scales.problem.variance_aversion or 0.0
        self.psi = _parameter(PSI, start)

    def forward(self, state: State) -> "Parabola":
        (t, _, b0, b1), alpha = state, self.alpha
        a0, a1, sv, c1e, c2e = self.psi
        left, x = self.scales.problem.horizon - t, self.scales.lever(state)[..., 0]
        c1 = (1 - alpha * b0) * b1 * torch.exp(c1e * left)
        c2 = -alpha / 2 * b1**2 * torch.exp(c2e * left)
        return Parabola(self.scales, state, a0 - a1 * (1 + c1 / (2 * c2 * x)), sv * c2 * x**2)


class Parabola(ActionValues):
    """q = bend·(a − peak)², in the first of two weights."""

    def __init__(self, scales: Scales, state: State, peak: Tensor, bend: Tensor) -> None:
        super().__init__(scales, state)
        self.peak, self.bend = peak, bend
        self.mode = torch.stack([peak, 1 - peak], -1)

    def advantage(self, action: Tensor) -> Tensor:
        return self.bend * (action[..., 0] - self.peak) ** 2

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        noise = torch.empty_like(self.peak).normal_(generator=generator)
        weight = self.peak + noise * (heat / (-2 * self.bend)).sqrt()
        return torch.stack([weight, 1 - weight], -1)

    def displacement(self, noise: Tensor) -> Tensor:
        unit = self.scales.action_unit / self.scales.lever(self.state)
        return self.actions.complete(noise) * unit

    def probe(self, size: float, generator: torch.Generator) -> Tensor:
        noise = torch.empty_like(self.mode[..., :1]).normal_(generator=generator)
        return self.mode + size * self.displacement(noise)

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        return torch.ones_like(self.peak)


class Printed(Structured):
    """What `model=structured` means to Algorithm 2. `start` overrides entries of the cold start."""

    def __init__(self, start: Mapping[str, float | Tensor] | None = None) -> None:
        self.start = COLD_START | dict(start or {})

    def value_function(self, scales: Scales, risk: RiskMeasure, payoff: Payoff) -> PrintedValue:
        return PrintedValue(scales.problem, self.start)

    def q_function(self, scales: Scales) -> PrintedQ:
        return PrintedQ(scales, self.start)

    def readout(self, value: ValueFunction, q: QFunction) -> dict[str, Tensor]:
        assert isinstance(value, PrintedValue) and isinstance(q, PrintedQ)
        rows = torch.cat([value.theta, q.psi]).detach().squeeze(1)
        return dict(zip(THETA + PSI, rows, strict=True))
