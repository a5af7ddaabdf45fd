"""pfhedge's deep hedging of the call with costs: a plain network, and a no-transaction band.

The band is that of Imaki and others (2021), but free to leave Black and Scholes's delta outside it.
Both get scaled inputs, a falling learning rate and a running average of weights, which pfhedge's
own `fit` lacks.
"""

import copy
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch._dynamo  # torch.optim loads it on first use, which would count as training
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Clamp, EntropicRiskMeasure, Hedger, MultiLayerPerceptron
from torch import Tensor, nn

from ctrsq.benchmarks.problems import call
from ctrsq.benchmarks.solvers import Entry, Snapshot
from ctrsq.rollout import Actor, State

FEATURES = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]


class _Tuning(NamedTuple):
    """The best of a search by short trials."""

    paths: int
    width: int
    rate: float
    halving: int  # the iterations after which the learning rate has halved


_TUNINGS = {False: _Tuning(512, 32, 0.03, 100), True: _Tuning(1024, 32, 0.05, 100)}


class _Network(nn.Module):
    """From `FEATURES` [..., 4] to the position [..., 1]."""

    def __init__(self, option: EuropeanOption, width: int, banded: bool) -> None:
        super().__init__()
        self.maturity, self.delta = option.maturity, BlackScholes(option) if banded else None
        self.body = MultiLayerPerceptron(3 - banded, 1 + banded, 2, width, nn.SiLU())
        self.clamp = Clamp()

    def forward(self, features: Tensor) -> Tensor:
        moneyness, left, _, held = features.split(1, -1)
        scaled = [moneyness / (call.SIGMA * left.sqrt()), 4 * left / self.maturity - 2]
        if self.delta is None:
            return held + 0.3 * self.body(torch.cat([*scaled, 4 * held - 2], -1))
        delta = self.delta(features[..., :3])
        below, above = (0.1 + 0.3 * self.body(torch.cat(scaled, -1))).split(1, -1)
        return self.clamp(held, delta - below, delta + above)


def pfhedge(task: Entry) -> Iterator[Snapshot]:
    return _fit(task, banded=False)


def pfhedge_band(task: Entry) -> Iterator[Snapshot]:
    return _fit(task, banded=True)


def _fit(task: Entry, banded: bool) -> Iterator[Snapshot]:
    env, tuning = task.env, _TUNINGS[banded]
    torch.manual_seed(task.seed)
    stock = BrownianStock(call.SIGMA, cost=call.COST, dt=env.horizon / env.steps)
    # pfhedge rounds the number of steps up.
    option = EuropeanOption(stock, strike=call.SPOT, maturity=env.horizon * (1 - 1e-9))
    option.to(torch.device(task.device))
    network = _Network(option, tuning.width, banded).to(task.device)
    average = copy.deepcopy(network).requires_grad_(False)
    hedger = Hedger(network, FEATURES, EntropicRiskMeasure(call.RISK.alpha))
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.95), fused=True)
    for iteration in itertools.count():
        optimizer.param_groups[0]["lr"] = tuning.rate / (1 + iteration / tuning.halving)
        optimizer.zero_grad()
        hedger.compute_loss(option, n_paths=tuning.paths, init_state=(call.SPOT,)).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimizer.step()
        for mean, weight in zip(average.parameters(), network.parameters(), strict=True):
            mean.lerp_(weight.detach(), 5 / (5 + iteration))  # about the last fifth of the run
        yield lambda: _actor(copy.deepcopy(average).cpu(), env.horizon)


def _actor(network: _Network, horizon: float) -> Actor:
    def act(state: State) -> Tensor:
        spot, held, _ = state.x.unbind(1)
        features = [(spot / call.SPOT).log(), horizon - state.t, 0 * spot + call.SIGMA, held]
        return network(torch.stack(features, 1).float()).to(state.x)

    return act
