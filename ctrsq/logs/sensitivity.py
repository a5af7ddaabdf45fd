"""How the errors of the fitted regressions reach a policy's value: the delta method.

An error e in a regression's output changes the value by E Σ g·e over the policy's own steps, where
g is the slope of J(next) in that output. So one set of paths gives the gradient in every
coefficient, with no derivative of the policy or of the env.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.logs.fit.dynamics import FittedSimulator
from ctrsq.logs.fit.fitting import TransitionFit
from ctrsq.logs.fit.rows import Rows
from ctrsq.models import Scales, ValueFunction
from ctrsq.rollout import State

NUDGE = 0.02  # spreads, over which J's slope is measured


class Sensitivity(NamedTuple):
    """N steps, each under a noise and then under its mirror image. J is in its own unit."""

    rows: Rows  # [2N], in float64 on the CPU, as are the others
    values: Tensor  # [2N], J(next)
    slopes: Tensor  # [2N, R], of that in the output of each regression

    def weighted(self, weights: Tensor) -> "Sensitivity":
        """With each step's `weights` [N] shared between its two rows, and none for an overflow."""
        weights = weights.cpu().double().repeat(2) / 2
        values, slopes = self.values * weights, self.slopes * weights[:, None]
        sound = (values + slopes.sum(1) + self.rows.rates.sum(1)).isfinite()
        sound = sound.view(2, -1).all(0).repeat(2)
        return Sensitivity(self.rows.at(sound), values[sound], slopes[sound])

    def gradients(self, fit: TransitionFit) -> list[Tensor]:
        """Of the sum of `values`, in the coefficients [p] of each regression."""
        return [
            sum(
                (self.slopes[some, i] @ each.design(chunk) for some, chunk in self.rows.chunks()),
                torch.zeros_like(each.best.mean),
            )
            for i, each in enumerate(fit.regressions)
        ]


@torch.no_grad()
def sensitivity(
    simulator: FittedSimulator,
    value: ValueFunction,
    scales: Scales,
    states: State,
    actions: Tensor,
    noise: Tensor,
) -> Sensitivity:
    """For one of the env's steps from `states` [N], under `actions` [N, m] and `noise` [N, n]."""
    env, size = simulator.env, states.x.shape[1]
    dt = env.horizon / env.steps
    states = states.map(lambda field: torch.cat([field, field]))
    actions, noise = simulator.allowed(states, actions.repeat(2, 1)), torch.cat([noise, -noise])
    after = simulator.step(states, actions, (states.t + dt).clamp(max=env.horizon), noise)

    nudges = NUDGE * scales.spread[: size + 1]
    shifts = nudges.diag()[: len(env.fit.links), None]
    shifts = torch.stack([shifts, -shifts])
    nudged = after.map(lambda field: field.expand(*shifts.shape[:2], *field.shape))
    nudged = nudged._replace(
        x=after.x + shifts[..., :size], net_reward=after.net_reward + shifts[..., size]
    )
    up, down = value(nudged).value
    costate = ((up - down).T / (2 * nudges[: len(up)]) * dt).double()
    costate[:, size:] *= states.discount_factor[:, None]

    rows = Rows(*(field.cpu().double() for field in Rows.before(states.t, states.x, actions, dt)))
    with torch.enable_grad():
        outputs = env.dynamics.outputs(rows).requires_grad_()
        drift, loadings = env.dynamics.moments(rows, outputs)
        rates = drift + (loadings * noise.cpu()[:, None]).sum(2) / dt**0.5
        (slopes,) = torch.autograd.grad((rates * costate.cpu()).sum(), outputs)
    return Sensitivity(
        rows._replace(rates=rates.detach()), value(after).value.cpu().double(), slopes
    )


def correction(fit: TransitionFit, gradients: list[Tensor]) -> tuple[float, float]:
    """What the wide regressions add to a quantity with these gradients, and its variance."""
    pairs = list(zip(fit.regressions, gradients, strict=True))
    change = sum(float(slope @ (each.wide.mean - each.best.mean)) for each, slope in pairs)
    return change, sum(
        each.noise * float((slope @ each.wide.root).square().sum()) for each, slope in pairs
    )
