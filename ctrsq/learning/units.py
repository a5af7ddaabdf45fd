"""The units of states and outcomes, measured on paths."""

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.paths import Episodes
from ctrsq.models import Scales
from ctrsq.models.base import Payoff
from ctrsq.rollout import State

TRIM = 0.97  # the quantile at which distances are cut off, so that no runaway path sets a unit
WIDE = 0.4, 1.2  # the share of the wild states' spread that a unit has: at least, and by wildness
TYPICAL = 50.0  # the mean square distance, in spreads, at which a state counts half
LEAST_OUTCOME = 0.1  # of the gain's spread, for a policy whose outcome is sure


@torch.no_grad()
def follow(scales: Scales, paths: Episodes, payoff: Payoff, wildness: float, share: float) -> None:
    """Move the scales by a `share` of the way to those of the paths.

    The policy's own states decide, since that is where the networks must be exact. The wild states
    give a floor, so that the networks see the whole map coarsely before they see a part finely.
    """
    usual, wild = paths.usual, paths.before.at(paths.taken & paths.wild)
    trend = _trend(usual)

    def points(state: State) -> Tensor:
        rest = [state.net_reward - trend * state.t, payoff(state) - state.net_reward]
        return torch.cat([state.x, torch.stack(rest, -1)], -1)

    low, high = quantiles(own := points(usual), 0.1, 0.9)
    center = (low + high) / 2
    spread = _size(own - center)
    if len(wild.t):
        reach = (WIDE[0] + WIDE[1] * wildness) * _size(points(wild) - center)
        spread = spread.maximum(reach.minimum(scales.widest) if scales.widest.any() else reach)
    baseline, gain = _baseline(scales, paths, payoff)
    outcome = torch.hypot(*(_size(part - part.nanmedian()) for part in paths.totals)).to(gain)
    outcome = outcome.maximum(LEAST_OUTCOME * gain)
    spread[-2:] = spread[-2:].maximum(outcome)
    trend, center, baseline, spread, outcome, gain = ranks.average(
        [trend, center, baseline, spread, outcome, gain]
    )
    for held, new in ((scales.trend, trend), (scales.center, center), (scales.baseline, baseline)):
        held.lerp_(torch.where(new.isfinite(), new, held), share)
    for held, new in (
        (scales.spread, torch.where(spread > 0, spread, center.abs())),
        (scales.outcome_spread, outcome),
        (scales.gain_spread, gain),
    ):
        held.copy_(torch.where((new > 0) & new.isfinite(), held ** (1 - share) * new**share, held))


def typicality(scales: Scales, states: State) -> Tensor:
    """A weight near 1 for ordinary states, which falls as 1/distance² for outlying ones."""
    return (1 / (1 + scales.standardize(states).square().mean(0) / TYPICAL)).nan_to_num(0.0)


def needs_double(scales: Scales, paths: Episodes) -> bool:
    """Whether something lies so far from zero that float32 would lose its steps."""
    x = paths.before.at(paths.taken).x
    moves = torch.cat([x.amax(0) > x.amin(0), x.new_ones(2, dtype=torch.bool)])
    (far,) = ranks.average([((scales.center.abs() > 200 * scales.spread) & moves).any().double()])
    return bool(far > 0)


def quantiles(points: Tensor, *levels: float) -> list[Tensor]:
    """Along the first axis. NaN counts as the largest number."""
    ordered = points[:: len(points) // 1024 | 1].sort(0).values
    return [ordered[round(level * (len(ordered) - 1))] for level in levels]


def _size(deviations: Tensor) -> Tensor:
    """Their root mean square along the first axis, with the largest cut off."""
    sizes = deviations.abs().nan_to_num(0.0, 0.0, 0.0)
    return sizes.minimum(quantiles(sizes, TRIM)[0]).double().square().mean(0).sqrt().to(sizes)


def _trend(states: State) -> Tensor:
    """The slope of b₀ in time, between the medians of the early and the late half."""
    order = states.t.argsort()
    early, late = (
        states.at(half) for half in (order[: len(order) // 2 + 1], order[len(order) // 2 :])
    )
    rise = late.net_reward.median() - early.net_reward.median()
    return (rise / (late.t.median() - early.t.median())).nan_to_num(0.0, 0.0, 0.0)


def _baseline(scales: Scales, paths: Episodes, payoff: Payoff) -> tuple[Tensor, Tensor]:
    """A regression of the gain to come on `gain_terms`, and the size of what it leaves."""
    now = payoff(paths.before)
    to_come = payoff(paths.ends) - now
    used = paths.taken & ~paths.wild & to_come.isfinite()
    if not used.any():
        return scales.baseline, scales.gain_spread
    states, gains = paths.before.at(used), to_come[used].double()
    terms, weights = scales.gain_terms(states, now[used]).double(), typicality(scales, states) ** 2

    def fit(terms: Tensor, targets: Tensor) -> Tensor:
        gram = (terms * weights) @ terms.T
        ridge = (1e-3 * gram.diag() + 1e-200).diag()
        return torch.linalg.solve_ex(gram + ridge, terms @ (weights * targets)).result

    dropped = fit(terms, gains)[:1].clamp(-1, 0)  # J keeps from none to all of the terminal reward
    usual = torch.cat([dropped, fit(terms[1:], gains - dropped * terms[0])])
    neutral = paths.neutral.flip(0).cumsum(0).flip(0)[used].double()
    steady = fit(terms[2:], neutral)
    size = torch.hypot(_size(gains - usual @ terms), _size(neutral - steady * terms[2]))
    size = torch.where(size > 0, size, _size(to_come[0]))  # only wild paths may gain or lose at all
    return torch.cat([usual, steady]).to(now), size.to(now)
