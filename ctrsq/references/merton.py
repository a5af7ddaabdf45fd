"""Power and log utility of wealth with no contributions, with or without limits on the weights.

Wealth factors out, so the best weights are constant and maximise the certainty equivalent of one
Euler step's gross return. That is a concave problem, solved by SLSQP on a quadrature. A Gaussian
step can always ruin the investor, so the expectation stops at about five standard deviations,
and there is no reference where ruin at the optimum is likelier than one path in ten million.
"""

import math

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.references.base import Reference, behaves_as, is_plain_portfolio
from ctrsq.references.best_constant import constant
from ctrsq.references.numerics.induction import normal_quadrature
from ctrsq.references.numerics.search import ascend, with_gradient
from ctrsq.risk import Power, RiskMeasure


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not (is_plain_portfolio(env) and behaves_as(risk, Power)) or env.contribution:
        return None
    dt = env.horizon / env.steps
    nodes, probabilities = normal_quadrature(11)

    def gross_return(weights: Tensor) -> tuple[Tensor, Tensor]:
        variance = (weights @ env.loadings.value).square().sum() * dt
        return 1 + weights @ env.returns.value * dt, (variance + 1e-30).sqrt()

    def growth_rate(weights: Tensor) -> Tensor:
        mean, std = gross_return(weights)
        expected = risk.utility((mean + std * nodes).clamp(min=1e-6)) @ probabilities
        return risk.certainty(expected, mean.new_zeros(()), mean).log() / dt

    start = env.actions.center()
    weights, converged = ascend(with_gradient(growth_rate), env.actions, start, 500, 1e-12)
    mean, std = gross_return(weights)
    if not converged or env.steps * torch.special.ndtr(-mean / std) > 1e-7:
        return None
    value = env.x0[0] * math.exp(env.horizon * growth_rate(weights))
    return Reference(value, 0.0, constant(weights), "Merton's constant mix")
