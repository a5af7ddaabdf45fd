"""How much more a better policy could score, with no reference solution and no trust in J.

The gap is the sum over an episode of the best advantage, max_a Q(s, a) − V(s), to second order in
the policy's error. So at sampled steps of fresh paths, one component of the action is moved by
several distances, and the policy plays on to the horizon. J serves only as a control variate.
Where the policy steers by a budget, the gain from a better one is added.

Far from the optimum, many steps claim the same gain, or no single step can show it. There the moves
are held for a sixth of the horizon instead.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.evaluation.probes import Prober
from ctrsq.models import ValueFunction
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor
from ctrsq.rollout.hosting import attempt

WORK = 3_000_000  # simulated steps, by default
REPEATS = 6  # of each move, on independent noise
SITES = 96  # in a round
FEWEST_SITES = 16
RATIO = 3.0  # between one distance and the next
MOST_DISTANCES = 7
PHASES = 6  # of the horizon, for one of which a move is held far from the optimum
PRECISION = 0.003, 0.15  # errors at which sampling stops, as shares of the scale and the estimate
TRUST = (0.0, 0.03, 0.1, 0.3, 0.6, 0.85, 1.0)  # in a site's own repeats, against all other sites
BUDGET_SHIFTS = (0.03, 0.07, 0.15, 0.35, 0.8)  # each way, in deviations of the outcome
_STREAM = 0x6A9E57  # mixed into the seed, so that no path was seen in training


class Estimate(NamedTuple):
    value: float
    se: float


@torch.no_grad()
def estimate_gap(
    env: Env,
    risk: RiskMeasure,
    policy: Actor,
    value: ValueFunction | None = None,
    *,
    budget: float | None = None,
    scale: float = 0.0,
    stuck: bool = False,
    work: float = WORK,
    seed: int = 0,
) -> Estimate | None:
    """The gap in money, or None if the paths are not finite or the env refuses a probe.

    `budget` is the one that the policy steers by, if any. `scale` is what the policy has gained so
    far, or else the outcome's deviation: a gap beyond it counts as far from the optimum. Sampling
    stops once the error is small, or after about `work` simulated steps. A policy that may be
    `stuck`, as it does no better than a constant action, is also tried on moves that are undone
    later, such as buying and then selling.
    """

    def method(env: Env, risk: RiskMeasure) -> Estimate | None:
        prober = Prober(env, risk, policy, value, budget, seed ^ _STREAM, 0.03 * scale)
        if not prober.outcomes.isfinite().all():
            return None
        unit = scale or float(prober.spread)
        actions, steering = _from_actions(prober, unit, work, stuck), _from_budget(prober, work)
        total = Estimate(actions.value + steering.value, math.hypot(actions.se, steering.se))
        return total if math.isfinite(sum(total)) else None

    return attempt("The gap estimate", method, env, risk)


def _from_actions(prober: Prober, scale: float, work: float, stuck: bool) -> Estimate:
    reach, precision = _reach(prober), PRECISION[0] * scale
    distances = _distances(prober, reach, precision, work / 8)
    moves = reach[:, None] * torch.cat([distances, -distances])
    sample, hold = partial(_sample, prober, moves, precision), max(1, prober.steps // PHASES)
    estimate = sample(work)
    if estimate.value - estimate.se > scale and hold > 1:
        held = sample(work / 2, hold)
        estimate = held._replace(value=max(held.value, scale))
    looks = [sample(work / 4, hold, undo=True)] if stuck else []
    if estimate.se > max(estimate.value, 10 * precision):  # a longer move stands out of the noise
        looks.append(sample(work / 2, max(2, hold // 3)))
    clear = [look for look in looks if look.value - 2 * look.se > estimate.value]
    return max([estimate, *clear], key=lambda each: each.value)


def _sample(
    prober: Prober, moves: Tensor, precision: float, work: float, hold: int = 1, undo: bool = False
) -> Estimate:
    """Probe round after round, with `moves` [m, P] for each component."""
    pairs, gains = REPEATS * (moves.shape[1] + 1), []
    count = _affordable_sites(prober, pairs, work)
    for done in range(max(1, round(work / count / prober.cost(pairs)))):
        sites = prober.sites(count, hold, undo)
        jitter = RATIO ** prober.uniform(count, 1)  # so that no peak hides between two distances
        gains.append(prober.advantages(sites, jitter * moves[sites.component], REPEATS))
        estimate = best_advantage(torch.cat(gains))
        wanted = max(precision, PRECISION[1] * estimate.value)
        if estimate.se <= (wanted if done else wanted / 2):  # a first round's error is itself rough
            break
    return estimate


def _affordable_sites(prober: Prober, pairs: int, work: float) -> int:
    matrix = len(prober.env.x0) * prober.simulator.noise_size  # which each path may hold in memory
    most = SITES / (1 + matrix / 2000)
    return math.ceil(min(most, max(FEWEST_SITES, work / prober.cost(pairs))))


def _reach(prober: Prober) -> Tensor:
    """[m]: the range of each component, or if that is vast, the size of the policy's actions."""
    actions, sizes = prober.env.actions, prober.sizes.double()
    ranges = sizes.new_tensor(actions.high) - sizes.new_tensor(actions.low)
    sizes = torch.where(sizes > 0, 1.5 * sizes, ranges.nan_to_num(posinf=1.0))
    return torch.where(ranges < 20 * sizes, ranges / 2, sizes)


def _distances(prober: Prober, reach: Tensor, precision: float, work: float) -> Tensor:
    """In units of `reach`: from a move too small to matter, to one past which few sites gain."""
    losses: dict[int, float] = {}
    for powers in (range(-5, 2), range(1, 5), range(4, 8)):  # of RATIO; further only if need be
        trials = RATIO ** torch.tensor(powers, dtype=torch.float64)
        sites = prober.sites(_affordable_sites(prober, 4 * len(powers), work))
        moves = reach[sites.component, None] * torch.cat([trials, -trials])
        up, down = prober.advantages(sites, moves, 2).chunk(2, -1)
        losses |= zip(powers, ((up + down) / 2).mean((0, 1)).abs().tolist(), strict=True)
        sure = torch.maximum(up.amin(1), down.amin(1)).clamp(min=0)
        rising = (sure.diff() > 0).double().mean(0) >= 0.1
        far = next((p for p in powers[:-1] if p >= 0 and not rising[p - powers[0]]), powers[-1])
        if far < powers[-1]:
            break
    near = min([far - 3, *(power - 1 for power, loss in losses.items() if loss > precision)])
    rungs = min(far - near + 1, MOST_DISTANCES)
    return torch.logspace(near, far, rungs, base=RATIO, dtype=torch.float64)


def best_advantage(gains: Tensor) -> Estimate:
    """The mean over sites of the best move's true gain, from noisy `gains` [sites, repeats, moves].

    Choosing a move on some repeats and measuring it on another errs low. The jackknife has no bias
    on a parabola, but rare outliers lift it. So it counts up to twice that lower bound.
    """
    gains = _with_no_move(gains)
    sites, repeats, _ = gains.shape
    means = gains.mean(1, keepdim=True)
    own = (1 - torch.eye(repeats)).to(gains) @ gains / (repeats - 1)  # each repeat left out
    others = (means.sum(0) - means) / max(sites - 1, 1)
    choices = [torch.lerp(others, own, trust).argmax(-1, keepdim=True) for trust in TRUST]
    bounds = [_mean(gains.gather(-1, choice).mean((1, 2))) for choice in choices]
    bound = max(0.0, max(bounds, key=lambda each: each.value - each.se).value)
    jackknife = _mean(repeats * means.amax((1, 2)) - (repeats - 1) * own.amax(-1).mean(1))
    return Estimate(min(max(jackknife.value, bound), 2 * bound), jackknife.se)


def _from_budget(prober: Prober, work: float) -> Estimate:
    """The best budget's worth to a policy that steers by it, less that to one that does not."""
    if not prober.follows_budget:
        return Estimate(0.0, 0.0)
    shifts = torch.tensor(BUDGET_SHIFTS, dtype=torch.float64) * prober.spread
    paths = round(min(256, max(32, work / 4 / prober.cost(4 * len(shifts)))))
    gains = _with_no_move(prober.budget_gains(torch.cat([shifts, -shifts]), paths))
    ignoring, steering = (each[:, each.mean(0).argmax()] for each in gains)
    gain = _mean(steering - ignoring)
    return gain if gain.value > 2 * gain.se else gain._replace(value=0.0)


def _with_no_move(gains: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(gains[..., :1]), gains], -1)


def _mean(terms: Tensor) -> Estimate:
    return Estimate(float(terms.mean()), float(terms.std()) / math.sqrt(len(terms)))
