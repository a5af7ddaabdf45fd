"""Scores of a portfolio with costs under power utility, by accounts that are not the env's.

Policies here differ by a ten-thousandth of wealth, which plain Monte Carlo would need millions of
paths to see. So each step's surprise in utility, whose mean is exactly zero, is taken off its path.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Portfolio
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.rollout import Actor, State

GAMMA = 3.0
_POWER = 1 - GAMMA


class Paths(NamedTuple):
    terms: Tensor  # [paths], whose mean estimates E wealth^(1 − γ)
    turnover: float  # purchases plus sales a year, without the first step's

    @property
    def value(self) -> float:
        """The certainty equivalent."""
        return float(self.terms.mean()) ** (1 / _POWER)

    def minus(self, other: "Paths") -> tuple[float, float]:
        """The lead over a policy on the same paths, and its standard error."""
        own, others = (each.terms * each.value**GAMMA / _POWER for each in (self, other))
        return self.value - other.value, float((own - others).std()) / math.sqrt(len(own))


@torch.no_grad()
def follow(env: Portfolio, actor: Actor, paths: int, seed: int) -> Paths:
    """`env` has cash, and lends only its parameters. A `seed` gives all actors the same paths."""
    generator, dt = torch.Generator().manual_seed(seed), env.horizon / env.steps
    drifts, loadings = env.returns.value * dt, env.loadings.value * math.sqrt(dt)
    nodes, chances = normal_quadrature(7)
    x, costs = drifts.new_tensor(env.x0).repeat(paths, 1), drifts.new_tensor(env.cost)
    surprises, traded = torch.zeros_like(x[:, 0]), 0.0
    for step in range(env.steps):
        weights = actor(State.start(x, step * dt)).double()
        changes = (weights - x[:, 1:])[:, :-1].abs()
        wealth = x[:, 0] * (1 - changes @ costs)
        traded += float(changes.sum(1).mean()) * (step > 0)
        noise = torch.randn(paths, len(costs), generator=generator, dtype=torch.float64)
        parts = weights * (1 + drifts + noise @ loadings.T)
        growth, deviation = parts.sum(1), (weights @ loadings).norm(dim=1, keepdim=True)
        expected = ((1 + weights @ drifts)[:, None] + deviation * nodes) ** _POWER @ chances
        to_come = expected.mean() ** (env.steps - 1 - step)  # any factor known beforehand would do
        surprises += wealth**_POWER * (growth**_POWER - expected) * to_come
        x = torch.cat([(wealth * growth)[:, None], parts / growth[:, None]], 1)
    return Paths(x[:, 0] ** _POWER - surprises, traded / env.horizon)
