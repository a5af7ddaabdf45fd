"""The scales of states and outcomes, measured on episodes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.models import Scales
from ctrsq.models.base import Payoff
from ctrsq.models.rebalancing import held_weights
from ctrsq.rollout import State, Totals

SLACK = 3.0  # the factor by which a scale may be off before it is changed
EXPLORED = 0.5  # the share of the exploring paths' spread that a state's scale has at least
KICKED = 0.1  # and likewise of the range that kicks reach
EXPLORED_OUTCOME = 0.2  # the outcome's share of that spread
FENCE = 4.0  # times the range of the middle 80% of outcomes, beyond which one is an outlier


class Episodes(NamedTuple):
    states: State  # [K, B]
    ends: State  # [B], where each episode stopped
    start: Tensor  # [B], b₀ at each episode's start
    plain: slice = slice(None)  # the episodes that show where the policy goes, if not all do
    kicked: Tensor | None = None  # [B, d], the states from which the others were restarted
    neutral: Tensor | None = None  # [K, B], each step's neutral reward

    def without(self, lost: Tensor) -> "Episodes":
        """With a sound episode in the place of each of those that are `lost` [B]."""
        index = torch.arange(len(lost), device=lost.device)
        return self._some(torch.where(lost, lost.long().argmin(), index))

    def of_policy(self) -> "Episodes":
        return self._some(self.plain)._replace(plain=slice(None), kicked=None)

    def neutral_to_come(self) -> Tensor:
        """[K, B], from each state on."""
        if self.neutral is None:
            return torch.zeros_like(self.states.t)
        return self.neutral.flip(0).cumsum(0).flip(0)

    def totals(self, payoff: Payoff) -> Totals:
        return Totals((payoff(self.ends) - self.start).double(), self.neutral_to_come()[0].double())

    def _some(self, index: slice | Tensor) -> "Episodes":
        return self._replace(
            states=self.states.at((slice(None), index)),
            ends=self.ends.at(index),
            start=self.start[index],
            neutral=None if self.neutral is None else self.neutral[:, index],
        )


class Extent(NamedTuple):
    """What `Scales` holds under the same names."""

    center: Tensor
    spread: Tensor
    outcome_spread: Tensor
    gain_spread: Tensor


def measure(scales: Scales, episodes: Episodes, payoff: Payoff) -> Extent:
    """A spread is 0 where the episodes do not differ.

    The policy's own paths decide, since that is where the networks must be exact. The other
    episodes give a floor, for the states that only exploration moves.
    """
    episodes = episodes._replace(states=scales.folded(episodes.states))
    lopsided = scales.problem.neutral and not scales.problem.memoryless
    whole, middle = _measure(episodes, payoff, lopsided)
    if episodes.plain == slice(None):
        return whole
    own, own_middle = _measure(episodes.of_policy(), payoff, lopsided)
    floor = EXPLORED * whole.spread
    if episodes.kicked is not None:  # the policy may undo a kick so fast that paths hardly show it
        low, high = ranks.average(quantiles(episodes.kicked * (scales.additive == 0), 0.03, 0.97))
        floor[:-2] = torch.maximum(floor[:-2], KICKED * (high - low))
    floor[held_weights(scales.problem)] = 1.0  # no network sees them, so their spread need not fit
    narrow = own.spread < floor
    return Extent(
        torch.where(narrow, (own_middle + middle) / 2, own_middle),
        torch.maximum(own.spread, floor),
        torch.maximum(own.outcome_spread, EXPLORED_OUTCOME * whole.outcome_spread),
        whole.gain_spread,
    )


def set_scales(scales: Scales, seen: Extent) -> None:
    center, spread, outcome, gain = seen
    outcome = torch.where(outcome > 0, outcome, 1.0)
    scales.center.copy_(center)
    scales.spread.copy_(torch.where(spread > 0, spread, center.abs() + (center == 0)))
    scales.outcome_spread.copy_(outcome)
    scales.gain_spread.copy_(torch.maximum(gain, outcome))


def nudge_scales(scales: Scales, seen: Extent) -> None:
    """Change the scales no more than is needed to keep up with the episodes.

    A policy that leaves the pilot's range would otherwise lead where the networks are level. But a
    change of units changes what the networks say, so that they must learn some of it again.
    """
    center, spread, outcome, gain = seen
    spread = torch.where(spread > 0, spread, scales.spread)
    scales.spread.clamp_(spread / SLACK, spread * SLACK**2)
    scales.center.clamp_(center - (SLACK - 1) * spread, center + (SLACK - 1) * spread)
    for held, new in (
        (scales.outcome_spread, outcome),
        (scales.gain_spread, gain.maximum(outcome)),
    ):
        held.copy_(torch.where(new > 0, held.clamp(new / SLACK, new * SLACK**2), held))


def downside_spread(totals: Totals) -> Tensor:
    """The deviation that the outcomes below the median imply, with the neutral reward's."""
    outcomes, neutral = (_trimmed(part.nan_to_num(0.0, 0.0, 0.0)) for part in totals)
    below = (outcomes - quantiles(outcomes, 0.5)[0]).clamp(max=0)
    return ranks.average([2 * below.square().mean() + neutral.var(correction=0)])[0].sqrt()


def needs_double(seen: Extent) -> bool:
    """Whether something lies so far from zero that float32 would lose its steps."""
    return bool(((seen.center.abs() > 200 * seen.spread) & (seen.spread > 0)).any())


def quantiles(points: Tensor, *levels: float) -> list[Tensor]:
    """Along the first axis. NaN counts as the largest number."""
    ordered = points[:: len(points) // 1024 | 1].sort(0).values
    return [ordered[round(level * (len(ordered) - 1))] for level in levels]


def _trimmed(outcomes: Tensor) -> Tensor:
    """With the extremes pulled in, so that a few paths that run away do not set the scale."""
    least, low, high, most = quantiles(outcomes, 0.005, 0.1, 0.9, 0.995)
    reach = torch.where(high > low, FENCE * (high - low), torch.inf)
    return outcomes.clamp(least.maximum(low - reach), most.minimum(high + reach))


def _measure(episodes: Episodes, payoff: Payoff, lopsided: bool) -> tuple[Extent, Tensor]:
    """The extent around the median, and the middle of the range.

    A policy that takes its gains as a neutral reward leaves outcomes `lopsided`: a long upside that
    hardly counts, above the narrow range that does.
    """
    states = episodes.states
    payoffs, last = payoff(states), payoff(episodes.ends)
    extras = torch.stack([states.net_reward, payoffs - states.net_reward], -1)
    low, center, high = quantiles(torch.cat([states.x, extras], -1).flatten(0, 1), 0.05, 0.5, 0.95)
    (gain,) = quantiles(((last - payoffs).abs() + episodes.neutral_to_come().abs()).flatten(), 0.8)
    trimmed = map(_trimmed, episodes.totals(payoff))
    outcome = torch.hypot(*(part.std(correction=0) for part in trimmed))
    if lopsided:
        outcome = outcome.minimum(downside_spread(episodes.totals(payoff)))
    center, spread, outcome, gain, middle = ranks.average(
        [center, (high - low) / 3.3, outcome.to(gain), gain, (low + high) / 2]
    )
    outcome = torch.maximum(outcome, 0.02 * gain)
    spread[-2:] = torch.maximum(spread[-2:], outcome)
    return Extent(center, spread, outcome, gain), middle
