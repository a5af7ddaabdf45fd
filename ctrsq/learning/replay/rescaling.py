"""Changing the units as the policy changes, without changing what J and q say."""

import copy
import math

import torch
from torch import Tensor

from ctrsq.learning import ranks, units
from ctrsq.learning.replay.fitting import Fitter, difference
from ctrsq.learning.units import Episodes, Extent
from ctrsq.models import QFunction, Scales
from ctrsq.models.base import Payoff

STATE_SLACK = 2.2  # the factor by which a state's or an action's scale may be off
STRETCH = 1.3  # and an action's, where changing it loses nothing
MONEY_SLACK = 8.0  # and the scales of outcomes, which only size the networks' outputs
RUINOUS = 5.0  # spreads of the gain, lost by erring one unit of action at every step
STEPS = 6  # in which fresh networks learn what the old ones said
ROWS = 2048  # in each


def action_unit(q: QFunction, episodes: Episodes, generator: torch.Generator) -> Tensor:
    """The unit [m] that suits the policy's own actions. It never shrinks.

    Nor does it grow so far that an error of one unit would be ruinous, since it also sizes probes,
    kicks and steps. A hedge, for one, may be large and yet need to be exact.
    """
    scales, actions = q.scales, q.scales.problem.actions
    if not q.improves:
        return scales.action_unit.clone()
    states = episodes.of_policy().states.flatten()
    states = states.at(slice(None, None, len(states.t) // 1024 | 1))
    values = q(states)
    moves = (values.mode - scales.neutral_action) * scales.lever(states)
    moves = (moves - scales.first_move(states)).abs().nan_to_num(0, 0)
    (usual,) = ranks.average(units.quantiles(moves, 0.8))
    growth = (actions.common_unit(usual) / scales.action_unit).clamp(min=1)
    # Components that are still growing are likely to follow those that have grown.
    growth = (growth * growth.log().mean().exp()).sqrt()
    normals = torch.empty_like(values.mode[:, : actions.dimension]).normal_(generator=generator)
    losses = -values.advantage(values.project(values.mode + values.displacement(normals)))
    (loss,) = ranks.average([losses.nan_to_num(0, 0, 0).mean() * scales.problem.horizon])
    most = (RUINOUS * scales.gain_spread / loss.clamp(min=1e-30)).sqrt().clamp(min=1)
    return scales.within_limits(scales.action_unit * growth.minimum(most))


def mismatch(scales: Scales, seen: Extent, unit: Tensor) -> float:
    """How far the scales are from what was seen, where 1 is as far as they may be."""
    size = scales.state_size
    spread = torch.where(seen.spread > 0, seen.spread, scales.spread)
    ratios = torch.cat([(spread / scales.spread)[:size], unit / scales.action_unit])
    shifts = (seen.center - scales.center).abs() / torch.maximum(spread, scales.spread)
    money = torch.stack([seen.outcome_spread, seen.gain_spread.maximum(seen.outcome_spread)])
    money = torch.where(
        money > 0, money / torch.stack([scales.outcome_spread, scales.gain_spread]), 1
    )
    each = [
        ratios.log().abs() / math.log(STATE_SLACK),
        shifts[:size] / 2,
        money.log().abs() / math.log(MONEY_SLACK),
    ]
    return float(torch.cat(each).max().nan_to_num(0, 0))


def rescale(
    fitter: Fitter,
    seen: Extent,
    unit: Tensor,
    episodes: Episodes,
    payoff: Payoff,
    generator: torch.Generator,
) -> None:
    """Adopt new scales, and teach the networks from their first weights what they said before."""
    scales, states = fitter.q.scales, episodes.states.flatten()
    old_value, old_q = copy.deepcopy((fitter.value, fitter.q), {id(payoff): payoff})
    units.set_scales(scales, seen)
    scales.action_unit.copy_(unit)
    for regression in (fitter.of_value, fitter.of_q):
        regression.place(regression.initial)
        regression.rest()
    odds = (scales.typicality(states) * states.net_reward.isfinite()).nan_to_num(0.0) + 1e-30
    for _ in range(STEPS):
        some = states.at(torch.multinomial(odds, ROWS // ranks.count(), True, generator=generator))
        now = fitter.value(some)
        fitter.fit_value(some, now, difference(old_value(some), now))
        values = old_q(some)
        comparison = values.comparison(1.0, generator)
        fitter.fit_q(values, comparison, comparison.of(values(comparison.actions)), 1.0)
    for regression in (fitter.of_value, fitter.of_q):
        regression.rest()
