"""Backpropagation through the simulator, as in deep hedging. Unlike ctrsq, it needs the model."""

import copy
import itertools
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
import torch._dynamo  # torch.optim loads it on first use, which would count as training
from torch import Tensor, nn

from ctrsq.benchmarks.solvers import Entry, Snapshot
from ctrsq.envs import Env, Weights
from ctrsq.rollout import Simulator, State, time_grid
from ctrsq.rollout.strides import steps_up_to


class _Tuning(NamedTuple):
    """The best of a search by short trials. Like ctrsq, it may train on a coarser grid."""

    steps: int
    paths: int
    width: int
    rate: float
    halving: int  # the iterations after which the learning rate has halved
    momentum: float
    input_unit: float  # in standard deviations of the pilot
    output_unit: float
    noise: float = 0.0  # on the actions in training, falling with the rate; it escapes flat parts


_TUNINGS = {
    "paper-mlp": _Tuning(10, 4096, 16, 0.02, 30, 0.7, input_unit=4.0, output_unit=3.0),
    "execution": _Tuning(50, 512, 32, 0.03, 50, 0.9, input_unit=1.0, output_unit=1.0),
    "cvar": _Tuning(20, 2048, 32, 0.05, 100, 0.9, input_unit=0.5, output_unit=1.0),
    "signals": _Tuning(50, 256, 32, 0.06, 50, 0.8, input_unit=2.0, output_unit=1.0),
    "washboard": _Tuning(80, 256, 64, 0.03, 100, 0.8, input_unit=0.5, output_unit=2.0),
    "wells": _Tuning(50, 512, 32, 0.04, 100, 0.8, input_unit=0.3, output_unit=3.0),
    "pendulum": _Tuning(200, 64, 64, 0.01, 100, 0.7, input_unit=0.3, output_unit=1.0),
    "storage": _Tuning(100, 256, 32, 0.04, 200, 0.8, input_unit=1.0, output_unit=1.0, noise=2.0),
    "hjb-100": _Tuning(20, 512, 8, 0.02, 30, 0.8, input_unit=1.0, output_unit=0.5),
}


class _Policy(nn.Module):
    """A network of the scaled (t, x), plus a linear term. The raced problems need no b₀ or b₁."""

    def __init__(self, env: Env, pilot: State, tuning: _Tuning) -> None:
        super().__init__()
        actions, inputs = env.actions, torch.cat([pilot.t[:, None], pilot.x], 1)
        self.shift, self.scale = inputs.mean(0), inputs.std(0) * tuning.input_unit
        self.center = actions.center().to(inputs)
        self.reach = (inputs.new_tensor(actions.high) - inputs.new_tensor(actions.low)) / 2
        self.direction = tuning.output_unit * torch.eye(actions.dimension, actions.size).to(inputs)
        if isinstance(actions, Weights):
            self.direction[:, -1] = -tuning.output_unit
        self.bounded = actions.bounded
        self.in_amounts = isinstance(actions, Weights) and actions.unlimited

        size, width = inputs.shape[1], tuning.width
        last = nn.Linear(width, actions.dimension)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        hidden = [nn.Linear(size, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
        self.network = nn.Sequential(*hidden, last).to(inputs)
        self.linear = nn.Parameter(inputs.new_zeros(size, actions.dimension))

    def forward(self, state: State, noise: float = 0.0) -> Tensor:
        inputs = torch.cat([state.t[:, None], state.x], 1).to(self.shift)
        scaled = (inputs - self.shift) / self.scale
        offset = torch.addmm(self.network(scaled), scaled, self.linear) @ self.direction
        if noise:
            offset = offset + noise * torch.randn_like(offset)
        if self.in_amounts:
            wealth = inputs[:, 1:2]
            offset = offset / torch.where(wealth == 0, 1.0, wealth)
        elif self.bounded:
            offset = offset.tanh() * self.reach
        return (self.center + offset).to(state.x)


def backprop(task: Entry) -> Iterator[Snapshot]:
    """Adam on the measure of a batch, with clipped gradients and a running average of weights."""
    env, risk, tuning = task.env, task.risk, _TUNINGS[task.row]
    torch.manual_seed(task.seed)
    simulator = Simulator(env, task.seed, device=task.device, antithetic=True)
    start = simulator.start(tuning.paths)
    times = time_grid(env.horizon, steps_up_to(simulator, tuning.steps)).to(start.t)
    policy = _Policy(env, _pilot(simulator, start, times), tuning)
    average = copy.deepcopy(policy).requires_grad_(False)
    optimizer = torch.optim.Adam(policy.parameters(), betas=(tuning.momentum, 0.95), fused=True)
    for iteration in itertools.count():
        decay = 1 / (1 + iteration / tuning.halving)
        optimizer.param_groups[0]["lr"] = tuning.rate * decay
        optimizer.zero_grad()
        explorer = partial(policy, noise=tuning.noise * decay)
        (-risk.score(simulator.outcomes(explorer, start, times))).backward()
        nn.utils.clip_grad_norm_(policy.parameters(), 0.3, foreach=True)
        optimizer.step()
        for mean, weight in zip(average.parameters(), policy.parameters(), strict=True):
            mean.lerp_(weight.detach(), 5 / (5 + iteration))  # about the last fifth of the run
        yield lambda: copy.deepcopy(average)


def _pilot(simulator: Simulator, start: State, times: Tensor) -> State:
    """The states that random constant actions reach."""
    actions = simulator.env.actions
    center = actions.center().to(start.x)
    held = actions.project(center + torch.randn(len(start.t), actions.size, device=center.device))
    return simulator.rollout(lambda _: held, start, times).states.flatten()
