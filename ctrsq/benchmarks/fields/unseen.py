"""Twelve problems to judge a learner on, once. Do not read on if you work on the learner."""

import torch
from torch import Tensor

from ctrsq.benchmarks.fields.problem import FieldProblem, Span
from ctrsq.benchmarks.fields.sums import rotated
from ctrsq.envs import Box, Env, Limits
from ctrsq.risk import CVaR, Exponential, Linear, MeanVariance


class _Forest(Env):
    """Faustmann's stand is felled at an action of a half or more, and sold at a random price."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        volume, price = torch.where(a[:, 0] >= 0.5, 10, x[:, 0].clamp(min=1)), x[:, 1].clamp(min=1)
        grown = volume * (500 / volume) ** 0.1
        return torch.stack([grown, price * (40 / price) ** 0.2 * torch.exp(0.15 * z[:, 0])], 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (a[:, 0] >= 0.5) * (x[:, 0] * (x[:, 1] - 12) - 1500)


class _ShallowLake(Env):
    """Farms gain from the phosphorus that keeps Mäler's lake turbid. A long cut would clear it."""

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return a - 0.6 * x + x**2 / (1 + x**2)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 0.05 * x

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (torch.log(a / 0.1) - 0.9 * x**2)[:, 0]


class _Advertising(Env):
    """A brand's share of the market decays, and only a large campaign gets noticed."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        reach = 0.3 * (1 - 1 / (1 + (a / 2e6) ** 4)) * torch.exp(0.4 * z)
        return 0.9 * x - (1 - x) * torch.expm1(-reach)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return (3e6 * x - a)[:, 0]


class _Heating(Env):
    """A heat pump is dear by day and a boiler costs a fee to fire. The office needs 19 degrees."""

    def drift(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return 0.1 * (5 - x) + a.sum(1, keepdim=True)

    def diffusion(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.full_like(x, 0.4)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        (pump, boiler), day = a.unbind(1), (t % 24 - 13).abs() < 4.5
        bill = (0.5 + day) * (pump + 0.3 * pump**2) + 0.8 * boiler + 1.5 * (boiler > 0)
        return -bill - day * (8 * (x[:, 0] < 19) + (19 - x[:, 0]).relu())


class _Pests(Env):
    """Pests multiply and eat a crop. Each spraying has a fixed cost, whatever its dose."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        left = x.relu() * torch.exp(-a)
        return (left + 0.02) * torch.exp(0.35 * (1 - left / 10) + 0.25 * z)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(0.5 * x + 0.3 * a + 1.0 * (a > 0))[:, 0]


class _Endemic(Env):
    """Clinics can treat only so many of the ill, so an infection is cheap to hold while rare."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        ill = x.relu()
        return 1e-5 + ill * torch.exp(0.3 * (1 - ill / 8e-3) - a / (ill + 1e-3) + 0.1 * z)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(0.7 * x + 2 * a + 3000 * a**2)[:, 0]


class _PensionFund(Env):
    """A sponsor sets contributions and the share in stocks, and pays a levy while underfunded."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return (x + a[:, :1] - 6e6).relu() * (1.01 + 0.02 * z + a[:, 1:] * (0.06 + 0.12 * z))

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -a[:, 0] - a[:, 0] ** 2 / 4e7 - 8e6 * (x[:, 0] < 80e6)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return 1.5 * (x[:, 0] - 80e6).clamp(max=0)


class _MenuCost(Env):
    """Inflation erodes the price of Sheshinski and Weiss's firm, which pays a fee to change it."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return x + a - 0.006 + 0.015 * z

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(0.004 * (a.abs() > 1e-3) + 0.03 * torch.tanh((x + a) ** 2 / 0.03))[:, 0]


class _Shuttle(Env):
    """A queue is served in batches, by a van of 12 seats or a coach of 40."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return (x - a).relu() + 4 * torch.exp(0.5 * z)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return -(0.03 * (x - a).relu() + 0.9 * (a > 0) + 0.7 * (a > 12) + 0.005 * a)[:, 0]


class _Generator(Env):
    """A plant ramps slowly, burns fuel whenever it is warm, and can sell only from 100 MW."""

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        return torch.stack([x[:, 0] + a[:, 0], 35 + 0.9 * (x[:, 1] - 35) + 5 * z[:, 0]], 1)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        power, price = x[:, 0], x[:, 1] + 14 * torch.sin(torch.pi * (t - 6) / 12)
        return power * (price * (power > 99) - 30) - 400 * (power > 1) - 2 * a[:, 0].abs()


_RAMP = Limits(low=[0], high=[300], low_slope=[[-1, 0]], high_slope=[[-1, 0]])
_LAKE = FieldProblem(
    lambda: _ShallowLake([1.6], 60, 60, 0.02, actions=Box([0.005], [0.4])),
    Linear(), [Span(0.01, 3, 401, log=True)], levels=121,
)  # fmt: skip
_PESTS = FieldProblem(
    lambda: _Pests([0.5], 30, 30, actions=Box([0], [5])),
    CVaR(0.1), [Span(0.005, 20, 161, log=True)], Span(-4, 24, 321),
)  # fmt: skip
_SHUTTLE = FieldProblem(
    lambda: _Shuttle([6], 30, 30, actions=Box([0], [40])),
    CVaR(0.2), [Span(0, 80, 161)], Span(-4, 28, 321),
)  # fmt: skip
_ALL = [
    FieldProblem(
        lambda: _Forest([60, 40], 80, 80, 0.03, actions=Box([0], [1])),
        Linear(), [Span(10, 500, 161, log=True), Span(12, 130, 101, log=True)], levels=2, nodes=21,
    ),
    _LAKE,
    FieldProblem(
        lambda: _Advertising([0.1], 36, 36, actions=Box([0], [6e6])),
        MeanVariance(5e-7), [Span(0, 1, 161)], Span(-3e7, 1.5e7, 241), levels=61,
    ),
    FieldProblem(
        lambda: _Heating([15], 48, 48, actions=Box([0, 0], [2, 5])),
        Exponential(0.05), [Span(2, 30, 281)], levels=21, nodes=61,
    ),
    _PESTS,
    FieldProblem(
        lambda: _Endemic([7e-3], 50, 50, actions=Box([0], [2e-3])),
        Exponential(30), [Span(1e-6, 0.015, 401, log=True)], levels=101,
    ),
    FieldProblem(
        lambda: _PensionFund([60e6], 20, 20, 0.02, actions=Box([0, 0], [24e6, 1])),
        CVaR(0.25), [Span(40e6, 160e6, 121)], Span(-30e6, 210e6, 161), levels=17,
    ),
    FieldProblem(
        lambda: _MenuCost([0], 60, 60, 0.004, actions=Box([-0.2], [0.2])),
        Linear(), [Span(-0.3, 0.2, 501)], levels=201,
    ),
    _SHUTTLE,
    FieldProblem(
        lambda: _Generator([0, 35], 48, 48, actions=Box([-50], [50]), limits=_RAMP),
        Linear(), [Span(0, 300, 25), Span(-15, 85, 201)], levels=9,
    ),
    rotated(Linear(), _LAKE, _LAKE, _LAKE),
    rotated(Exponential(0.4), _PESTS, _SHUTTLE, _PESTS, _SHUTTLE),
]  # fmt: skip
PROBLEMS = {f"unseen-{number}": problem for number, problem in enumerate(_ALL, 1)}
