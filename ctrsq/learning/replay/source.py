"""The course of learning with replays: where paths start, when units change, and setbacks."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ctrsq.learning import ranks, units
from ctrsq.learning.replay import rescaling
from ctrsq.learning.replay.density import TimeDensity
from ctrsq.learning.replay.fitting import Fitter
from ctrsq.learning.replay.increments import needs_lattice
from ctrsq.learning.replay.paths import PLAIN, Explorer
from ctrsq.learning.replay.symmetry import additive_states
from ctrsq.learning.replay.update import Penalty, Update
from ctrsq.learning.simulated import Simulated
from ctrsq.learning.units import Episodes
from ctrsq.models import QFunction, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State, Trajectory

MOST_NUMBERS = 200_000_000  # in the states and noises of an iteration's paths
LAST_STRIDE = 0.25  # of the mean length, where strides are coarser than steps
BUDGET_SPREAD = 0.25  # as a share of the outcome's spread
LEAST_DOWNSIDE = 0.1  # likewise; with no downside at all, the budgets would not vary
RADIUS = 0.35  # units of action, by which a step may move the policy
# The objective has collapsed if it falls by more than both of these shares of the scales. The
# second is for an outcome with little noise, beside whose spread any fall is large.
COLLAPSE_OF_OUTCOME, COLLAPSE_OF_GAIN = 1.5, 0.3
FIRST_STEEPNESS = 0.25  # of the utility over a step, at most; see increments._tempered
DOUBLING = 6  # iterations, in which that bound doubles
RUNAWAY = 0.08  # a typicality below any that kicks reach
MATURE = 30  # iterations, after which there is ever more to lose by changing the scales
DELAY = 20  # iterations in which the start of an unstable system's paths moves back to 0
EXPLOSIVE = 3.0  # the factor by which states spread over half the horizon; a random walk's is √2


@dataclass
class Progress:
    """What one iteration leaves for the next."""

    radius: float = RADIUS  # it is halved by a collapse, and then recovers
    delay: int = 0  # iterations until paths start at t = 0
    score: float = -math.inf  # of the policy lately, on its plain paths
    mismatch: float = 0.0  # of the scales, in the last iteration
    age: int = 0  # iterations since paths first started at t = 0
    rescalings: int = 0
    pause: int = 0  # iterations until the scales may change again
    downside: float = 1.0  # on the edge, the spread that counts, as a share of the scales'


class Replayed(Simulated):
    """Paths only supply the states. They can be coarse, while each replayed step has the length of
    the env's own, so the fixed point is that of the env's grid.
    """

    paths, most_whole = 256, 200
    budget_spread, budget_damping = BUDGET_SPREAD, 0.5
    penalty: Penalty | None = None

    def __init__(self, simulator: Simulator, exploration: float, risk: RiskMeasure) -> None:
        super().__init__(simulator, exploration)
        self.risk, self.explorer, self.progress = risk, Explorer(simulator, exploration), Progress()
        self.density = TimeDensity(self.like)
        # Beside a measure with a kink, such as CVaR, the best policy takes its neutral reward until
        # it is at the edge of the tail. So most paths run along J's sharpest ridge.
        self.on_edge = simulator.env.overrides("neutral_reward") and not risk.invertible
        width = 8 * (len(simulator.env.x0) + self.actions.size + simulator.noise_size)
        self.most_paths = max(1, min(self.most_paths, MOST_NUMBERS // (self.strides * width)))
        self.paths = min(self.paths, self.most_paths)

    def begin(self, value: ValueFunction, q: QFunction, paths: int, payoff: Payoff) -> Episodes:
        """Kicks are held within the scales, so a first trail finds those with no limit on them.

        An unstable system's paths would set useless scales. They start near the horizon at first,
        and further back as the policy learns to hold them.
        """
        self.fitter = Fitter(value, q)
        self.accepted = self.fitter.of_q.matrices()
        q.scales.spread.fill_(1e18)
        budgets = self.like.new_zeros(paths)
        first = self._follow(q, budgets)
        if _explodes(first.of_policy().states.x) and self.strides >= DELAY:
            self.progress.delay = DELAY
            first = self._follow(q, budgets)
        first = first.without(~payoff(first.ends).isfinite())
        units.set_scales(q.scales, units.measure(q.scales, first, payoff))
        if not q.scales.problem.compact:
            q.scales.additive.copy_(additive_states(self.simulator, self.trail, q.scales.spread))
            units.set_scales(q.scales, units.measure(q.scales, first, payoff))
        episodes = self._follow(q, budgets)
        states, ends = episodes.states.flatten(), self.trail.states.t[1:].flatten()
        some = slice(None, None, len(ends) // 512 | 1)
        actions = self.trail.actions.flatten(0, 1)[some]
        self.rough = needs_lattice(
            self.simulator, states.at(some), actions, ends[some], self.on_edge
        )
        return episodes

    def collect(self, q: QFunction, budgets: Tensor) -> Episodes:
        """Where the last step has made the policy collapse, it is taken back first."""
        progress, scales = self.progress, q.scales
        if progress.delay:
            progress.delay, progress.score = progress.delay - 1, -math.inf
        episodes = self._follow(q, budgets)
        score, error = self._score(episodes)
        allowed = max(
            COLLAPSE_OF_OUTCOME * scales.outcome_spread, COLLAPSE_OF_GAIN * scales.gain_spread
        )
        if score + 3 * error < progress.score - allowed and q.improves:
            self.fitter.of_q.place(self.accepted)
            self.fitter.of_q.rest()
            progress.radius = max(progress.radius / 2, RADIUS / 8)
            episodes = self._follow(q, budgets)
            score, _ = self._score(episodes)
        progress.radius = min(1.15 * progress.radius, RADIUS)
        progress.score = (progress.score + score) / 2 if progress.score > -math.inf else score
        self.refine(lambda state: q(state).mode, episodes.states.flatten())
        if self.on_edge:  # a wide upside must not blur the budgets, or excuse J's errors
            totals = episodes.of_policy().totals(lambda state: state.payoff(self.simulator.env))
            share = float(units.downside_spread(totals) / scales.outcome_spread)
            progress.downside += 0.2 * (min(1.0, max(LEAST_DOWNSIDE, share)) - progress.downside)
            self.budget_spread = BUDGET_SPREAD * progress.downside
        return episodes

    def follow_scales(
        self, value: ValueFunction, q: QFunction, seen: Episodes, payoff: Payoff
    ) -> None:
        """A new unit of action costs nothing where q can stretch. Any other change loses a little
        of what was learned, so it takes two iterations to agree on one.
        """
        progress, unit = self.progress, rescaling.action_unit(q, seen, self.generator)
        if (unit > rescaling.STRETCH * q.scales.action_unit).any() and q.stretch(unit):
            self.fitter.of_q.rest()
        # Kicked paths that ran away say nothing of where the networks must be exact.
        runaway = ~(q.scales.typicality(seen.states).amin(0) > RUNAWAY)
        runaway[seen.plain] = False
        extent, before = units.measure(q.scales, seen.without(runaway), payoff), progress.mismatch
        progress.mismatch = rescaling.mismatch(q.scales, extent, unit)
        progress.pause -= 1
        if min(before, progress.mismatch) > max(1, progress.age / MATURE) and progress.pause <= 0:
            rescaling.rescale(self.fitter, extent, unit, seen, payoff, self.generator)
            progress.rescalings += 1
            progress.mismatch, progress.pause = 0.0, 1 + progress.rescalings

    def learn(self, value: ValueFunction, q: QFunction, rate: float) -> Tensor:
        self.accepted = self.fitter.of_q.matrices()
        ends, lengths = self.times[self.visited[:-1] + 1], self.visited.diff(dim=0)
        steepest = FIRST_STEEPNESS * 2 ** min(self.progress.age / DOUBLING, 30)
        steepest = steepest if self.risk.invertible else math.inf
        self.progress.age += not self.progress.delay
        update = Update(
            self.simulator,
            self.fitter,
            self.density,
            self.trail,
            ends,
            lengths,
            self.risk.positive,
            steepest,
            self.penalty,
            self.rough,
            self.on_edge,
        )
        return update.apply(rate, self.exploration, self.progress.radius)

    def misfit(self, rms: float, spread: float) -> float:
        return 1.0 if self.progress.delay else rms / (spread * self.progress.downside)

    def first_state(self) -> State:
        return self.trail.states.at((0, slice(1)))._replace(net_reward=self.like.new_zeros(1))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "progress": asdict(self.progress),
            "parents": list(self.explorer.parents or ()),
            "shares": self.explorer.shares,
            "accepted": self.accepted,
            "rough": self.rough,
            "errors": self.density.errors,
            "velocities": [self.fitter.of_value.velocity, self.fitter.of_q.velocity],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if "progress" not in state:  # format 1 kept nothing from one iteration to the next
            self.accepted = self.fitter.of_q.matrices()
            return

        def placed(tensors: list[Tensor]) -> list[Tensor]:
            return [tensor.to(self.like.device) for tensor in tensors]

        self.progress, self.accepted = Progress(**state["progress"]), placed(state["accepted"])
        self.budget_spread = BUDGET_SPREAD * self.progress.downside
        self.explorer.parents = State(*placed(state["parents"]))
        self.rough = state.get("rough", self.rough)
        self.density.errors = state.get("errors", self.density.errors).to(self.like.device)
        self.explorer.shares = state["shares"].to(self.like.device)
        self.fitter.of_value.velocity, self.fitter.of_q.velocity = map(placed, state["velocities"])

    def _follow(self, q: QFunction, budgets: Tensor) -> Episodes:
        visits, start = self._visits(len(budgets)), self.start(budgets)
        if skipped := int(0.8 * self.strides * self.progress.delay / DELAY):
            visits = visits[skipped:]
            t = self.times[visits[0]]
            discount = torch.exp(-self.simulator.env.discount * t)
            start = start._replace(t=t, discount_factor=start.discount_factor * discount)
        self.visited = visits
        self.trail = self.explorer.run(q, start, self.times[visits], self.horizon / self.strides)
        states = self.trail.states
        plain, first = slice(0, None, PLAIN), self.trail.first.clamp(min=0)
        kicked = states.x[first, torch.arange(len(first), device=first.device)]
        neutral = Trajectory(states, self.trail.actions).neutral_gains(self.simulator.env)
        ends = states.at(-1)
        return Episodes(states.at(slice(-1)), ends, start.net_reward, plain, kicked, neutral)

    def _visits(self, paths: int) -> Tensor:
        """The steps [strides + 1, paths] at which paths stop: all, or more of the late ones."""
        parts = torch.arange(self.strides + 1, device=self.like.device)[:, None]
        if self.strides == self.steps:
            return parts.expand(-1, paths)
        rest = 1 - (parts[:-2] + self.uniforms(self.strides - 1, paths)) / (self.strides - 1)
        left = torch.lerp(rest**2, rest, LAST_STRIDE)
        inner = ((1 - left) * self.steps).long().clamp(0, self.steps - 1)
        return torch.cat([0 * inner[:1], inner, 0 * inner[:1] + self.steps])

    def _score(self, episodes: Episodes) -> tuple[float, float]:
        """The objective on the plain paths, and its standard error."""
        totals = episodes.of_policy().totals(lambda state: state.payoff(self.simulator.env))
        error = totals.influence(self.risk).std(correction=0).nan_to_num(0.0, 0.0)
        error = error / math.sqrt(len(totals.outcomes) * ranks.count())
        score, error = ranks.average([totals.score(self.risk), error])
        return float(score), float(error)


def _explodes(x: Tensor) -> bool:
    """Whether some state of the paths [K, B, d] spreads far faster than a random walk."""
    half, whole = ranks.average([x[len(x) // 2].std(0, correction=0), x[-1].std(0, correction=0)])
    return bool(((half > 1e-6 * x[0, 0].abs()) & ~(whole <= EXPLOSIVE * half)).any())
