"""The scales of states and outcomes, measured on episodes."""

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.sources import Batch
from ctrsq.models import Scales
from ctrsq.models.base import Payoff

SLACK = 3.0  # the factor by which a scale may be off before it is changed


def set_scales(scales: Scales, batch: Batch, payoff: Payoff) -> None:
    center, spread, outcome, gain = _measure(batch, payoff)
    outcome = torch.where(outcome > 0, outcome, 1.0)
    scales.center.copy_(center)
    scales.spread.copy_(torch.where(spread > 0, spread, center.abs() + (center == 0)))
    scales.outcome_spread.copy_(outcome)
    scales.gain_spread.copy_(torch.maximum(gain, outcome))


def follow_scales(scales: Scales, batch: Batch, payoff: Payoff) -> None:
    """Change the scales no more than is needed to keep up with the episodes.

    A change of units changes what the networks say, so that they must learn some of it again.
    """
    center, spread, outcome, gain = _measure(batch, payoff)
    spread = torch.where(spread > 0, spread, scales.spread)
    scales.spread.clamp_(spread / SLACK, spread * SLACK**2)
    scales.center.clamp_(center - (SLACK - 1) * spread, center + (SLACK - 1) * spread)
    for held, seen in (
        (scales.outcome_spread, outcome),
        (scales.gain_spread, gain.maximum(outcome)),
    ):
        held.copy_(torch.where(seen > 0, held.clamp(seen / SLACK, seen * SLACK**2), held))


def needs_double(batch: Batch, payoff: Payoff) -> bool:
    """Whether something lies so far from zero that float32 would lose its steps."""
    center, spread, _, _ = _measure(batch, payoff)
    return bool((center.abs() > 200 * spread).any())


def _measure(batch: Batch, payoff: Payoff) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    states = batch.steps.states
    payoffs, last = payoff(states), payoff(batch.ends)
    extras = torch.stack([states.net_reward, payoffs - states.net_reward], -1)
    low, center, high = _quantiles(torch.cat([states.x, extras], -1).flatten(0, 1), 0.05, 0.5, 0.95)
    (gain,) = _quantiles((last - payoffs).abs().flatten(), 0.8)
    outcomes = last - states.net_reward[0]
    outcomes = outcomes.clamp(*_quantiles(outcomes, 0.005, 0.995)).double()
    center, spread, outcome, gain = ranks.average(
        [center, (high - low) / 3.3, outcomes.std(correction=0).to(gain), gain]
    )
    outcome = torch.maximum(outcome, 0.02 * gain)
    spread[-2:] = torch.maximum(spread[-2:], outcome)
    return center, spread, outcome, gain


def _quantiles(points: Tensor, *levels: float) -> list[Tensor]:
    ordered = points[:: len(points) // 1024 | 1].sort(0).values
    return [ordered[round(level * (len(ordered) - 1))] for level in levels]
