"""Twelve textbook problems to develop a learner on."""

import torch
from torch import Tensor

from ctrsq.benchmarks.fields.problem import FieldProblem, Span
from ctrsq.benchmarks.fields.sums import rotated
from ctrsq.envs import Box, Env, Limits
from ctrsq.risk import CVaR, Exponential, Linear, MeanVariance


class _Reorder(Env):
    """Each order for Scarf's inventory has a fixed cost, and half of a backlog walks away."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return torch.maximum(x, x / 2) + a - 10 * torch.exp(0.4 * z - 0.08)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(30 * (a > 0) + a + 0.3 * x.relu() + 4 * (-x).relu())[:, 0]


class _CallCentre(Env):
    """Agents serve a queue with a midday rush. A fine is due while more than 20 callers wait."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        calls = torch.where((t[:, None] - 19.5).abs() < 5, 22.0, 10.0)
        return (0.95 * x + calls + calls.sqrt() * z - a).relu()

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(a + 0.05 * a**2 + 0.2 * x + 40 * (x > 20))[:, 0]


class _Lockdown(Env):
    """An SIR epidemic costs dollars by the week, and far more once 2% are ill and wards fill."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        well, ill = x.clamp(0, 1).unbind(1)
        cases = -well * torch.expm1(-0.9 * (1 - a[:, 0]) * ill * torch.exp(0.15 * z[:, 0]))
        return torch.stack([well - cases, 0.5 * ill + cases + 1e-5], 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -4e7 * a[:, 0] ** 2 - 1e8 * x[:, 1] - 1.5e9 * (x[:, 1] - 0.02).relu()


class _Battery(Env):
    """A battery of 4 MWh trades at a price that reverts to 50, with a daily cycle on top."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return torch.stack([x[:, 0] + a[:, 0], 50 + 0.8 * (x[:, 1] - 50) + 8 * z[:, 0]], 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        price = x[:, 1] - 15 * torch.cos(torch.pi * t / 12)
        return -price * a[:, 0] - 3 * a[:, 0].abs()


class _Clearance(Env):
    """A shop prices a season's stock that goes out of fashion, while demand drifts."""

    def sales(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.minimum(x[:, 0].relu(), 800 * torch.exp(x[:, 1] - a[:, 0] / (40 - 1.5 * t)))

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return torch.stack([x[:, 0] - self.sales(t, x, a), 0.6 * x[:, 1] + 0.5 * z[:, 0]], 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a[:, 0] * self.sales(t, x, a)


class _Dividends(Env):
    """An insurer picks the share of its risk to keep and a rate of dividends, until its ruin."""

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (x > 0) * (3e6 * a[:, :1] - 0.5e6 - a[:, 1:])

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (x > 0) * 4e6 * a[:, :1]

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.minimum(a[:, 1], 4 * x[:, 0].relu())


class _PovertyTrap(Env):
    """Skiba's economy saves a share of its output. A better technology needs a capital near 4."""

    def output(self, x: Tensor) -> Tensor:
        return 0.6 * x.clamp(min=0.01) ** 0.3 + 2 * torch.sigmoid(3 * (x - 4))

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a * self.output(x) - 0.1 * x

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 0.05 * x

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.log((1 - a) * self.output(x))[:, 0]


class _Overhaul(Env):
    """A machine fails at a wear of 5. A small effort slows the wear, and 0.75 or more undoes it."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return (x * (a < 0.75) + 0.6 * (1 - 0.5 * a) * torch.exp(0.5 * z)).clamp(max=8)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (1 - 0.06 * x - 0.5 * a**2 - 1.5 * (a >= 0.75) - 2 * (x > 5))[:, 0]


class _Reservoir(Env):
    """A dam's turbine runs only on 20 million m³ a week or more, and gains from a high level."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return (x - a + 12e6 * torch.exp(0.5 * z)).clamp(0, 200e6)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (0.02 * a * (a >= 20e6) * (0.4 + x / 200e6) - 1e6 * (x > 170e6))[:, 0]


class _Dosing(Env):
    """A drug helps from 2 to 4 thousandths of a gram a litre, and harms above that."""

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a - 0.1 * x

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 0.15 * x

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (1e-3 * (x > 2e-3) - 2e-3 * (x > 4e-3) - 0.5 * a)[:, 0]


_CHARGE = Limits(low=[0], high=[4], low_slope=[[-1, 0]], high_slope=[[-1, 0]])
_WATER = Limits(high_slope=[[1.0]])
_REORDER = FieldProblem(
    lambda: _Reorder([5], 40, 40, actions=Box([0], [80])),
    Linear(),
    [Span(-60, 100, 401)],
    levels=81,
)
_CALLS = FieldProblem(
    lambda: _CallCentre([5], 40, 40, actions=Box([0], [30])),
    CVaR(0.1), [Span(0, 60, 121)], Span(-200, 1300, 401),
)  # fmt: skip
_TRAP = FieldProblem(
    lambda: _PovertyTrap([1], 50, 50, 0.04, actions=Box([0], [0.95])),
    Linear(), [Span(0.05, 20, 401, log=True)], levels=81,
)  # fmt: skip
_OVERHAUL = FieldProblem(
    lambda: _Overhaul([2], 50, 50, 0.04, actions=Box([0], [1])),
    CVaR(0.2), [Span(0, 8, 161)], Span(-16, 4, 401),
)  # fmt: skip
PROBLEMS = {
    "reorder": _REORDER,
    "call-centre": _CALLS,
    "lockdown": FieldProblem(
        lambda: _Lockdown([0.99, 0.005], 40, 40, actions=Box([0], [0.8])),
        Linear(), [Span(0.2, 1, 49), Span(1e-4, 0.1, 241, log=True)], nodes=13,
    ),
    "battery": FieldProblem(
        lambda: _Battery([0, 50], 48, 48, actions=Box([-1], [1]), limits=_CHARGE),
        Exponential(0.01), [Span(0, 4, 17), Span(-10, 110, 121)], levels=9,
    ),
    "clearance": FieldProblem(
        lambda: _Clearance([3000, 0], 20, 20, actions=Box([10], [110])),
        MeanVariance(4e-5), [Span(1, 3000, 121, log=True), Span(-2.4, 2.4, 33)],
        Span(-15e4, 6e4, 43), levels=61, nodes=13,
    ),
    "dividends": FieldProblem(
        lambda: _Dividends([3e6], 15, 60, 0.08, actions=Box([0, 0], [1, 1e7])),
        Linear(), [Span(0, 2e7, 401)], levels=17, nodes=121,
    ),
    "poverty-trap": _TRAP,
    "overhaul": _OVERHAUL,
    "reservoir": FieldProblem(
        lambda: _Reservoir([60e6], 30, 30, actions=Box([0], [40e6]), limits=_WATER),
        CVaR(0.25), [Span(0, 200e6, 201)], Span(-11e6, 3e6, 281),
    ),
    "dosing": FieldProblem(
        lambda: _Dosing([0], 24, 48, actions=Box([0], [3e-3])),
        Exponential(100), [Span(0, 8e-3, 801)], levels=61, nodes=121,
    ),
    "depots-x3": rotated(Linear(), _REORDER, _CALLS, _REORDER),
    "economy-x4": rotated(Exponential(0.5), _TRAP, _OVERHAUL, _OVERHAUL, _TRAP),
}  # fmt: skip
