"""The martingale orthogonality conditions, as a loss whose gradient is their left-hand side."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.transitions import Transitions
from ctrsq.models import ActionValues, QFunction, Valuation, ValueFunction

CHUNK = 12_000  # states valued at once, so that the work stays in the cache


class Increments(NamedTuple):
    """The terms of δ = J(next) − J + (b₁n − q)·Δt. Only `value` and `q` carry gradients."""

    value: Tensor  # [K, B], J, in the valuation's unit
    q: Tensor  # [K, B]
    delta: Tensor  # [K, B]
    valuation: Valuation
    action_values: ActionValues


def increments(value: ValueFunction, q: QFunction, steps: Transitions) -> Increments:
    """δ of each step, with J(next) averaged over the replays of the noise."""
    now, unit = valuation = value(steps.states)
    action_values = q(steps.states)
    rates = action_values(steps.actions[None])[0]
    with torch.no_grad():
        together = max(1, CHUNK // rates.numel())
        change = torch.zeros_like(rates, dtype=now.dtype)
        for first in range(0, len(steps.weights), together):
            some = slice(first, first + together)
            changes = value(steps.successors.at(some)).value - now
            change += (steps.weights[some] * changes).sum(0) / unit
        if steps.neutral is not None:
            change += steps.neutral / unit
        delta = change.to(rates.dtype) - rates * steps.dt
    return Increments((now / unit).to(rates.dtype), rates, delta, valuation, action_values)


def orthogonality_loss(
    terms: Increments,
    decay: Tensor | None = None,
    value_weight: Tensor | float = 1.0,
    q_weight: Tensor | float = 1.0,
    trace_weight: Tensor | float = 1.0,
) -> Tensor:
    """A loss whose gradient is −(Σₖ ξₖδₖ, Σₖ ζₖδₖ), averaged over episodes.

    By default ξ = ∂J/∂θ and ζ = ∂q/∂ψ, and these are Algorithm 2's two sums. The rest only changes
    the test functions, and so not the fixed point:

    - ξ and ζ are multiplied by weights, which must be known before the step's noise is.
    - With a `decay` [K, B], ξ is a trace: ξₖ = decayₖ₋₁·ξₖ₋₁ + ∂Jₖ/∂θ, and `trace_weight`
      multiplies the whole trace.
    """
    delta = terms.delta  # carries no gradient
    ahead = trace_weight * delta if decay is None else look_ahead(trace_weight * delta, decay)
    value_sum = (value_weight * terms.value * ahead).sum()
    q_sum = (q_weight * terms.q * delta).sum()
    return -(value_sum + q_sum) / ahead.shape[1]


def look_ahead(delta: Tensor, decay: Tensor) -> Tensor:
    """Gₖ = δₖ + decayₖ·Gₖ₊₁, so that Σₖ Gₖ·∂Jₖ/∂θ is the sum of δ against the trace."""
    sums = [delta[-1]]
    for step, factor in zip(delta[:-1].flip(0), decay[:-1].flip(0), strict=True):
        sums.append(torch.addcmul(step, factor, sums[-1]))
    return torch.stack(sums[::-1])
