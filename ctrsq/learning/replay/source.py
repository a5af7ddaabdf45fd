"""An iteration with replays: follow the policy, correct J along its paths, and improve q."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from ctrsq.learning import ranks, units
from ctrsq.learning.loss import look_ahead
from ctrsq.learning.replay import rescaling
from ctrsq.learning.replay.fitting import Fitter
from ctrsq.learning.replay.increments import expected_change, forgetting_rate
from ctrsq.learning.replay.paths import PLAIN, Explorer
from ctrsq.learning.replay.symmetry import additive_states
from ctrsq.learning.simulated import Simulated
from ctrsq.learning.units import Episodes
from ctrsq.models import QFunction, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State

MOST_NUMBERS = 200_000_000  # in the states and noises of an iteration's paths
LATE_DENSITY = 4.0  # of states at the horizon, where values change fastest, over elsewhere
LATE = 0.05  # the share of the horizon over which that fades
VALUATIONS = 300  # of J for each path, in replays
DIRECTIONS = 4, 2  # of the noise, in a replay for J and in one for q
ROWS = 8  # of a regression, for each path
VALUE_STEPS = 3
FEW_PARAMETERS = 500  # of a J that a third of the replays and one step serve as well
WILD = 5.0  # a δ of so many spreads in a stride is cut off; hardly any is, once J is learned
PROBE = 0.4  # units of action
Q_SHARE = 0.7  # of J's step, since q rests on J
RADIUS = 0.35  # units of action, by which a step may move the policy
COLLAPSE = (
    1.5,
    0.3,
)  # a fall in the objective beyond these shares of the outcome's and gain's scales
DELAY = 20  # iterations in which the start of an unstable system's paths moves back to 0
EXPLOSIVE = 3.0  # the factor by which states spread over half the horizon; a random walk's is √2


@dataclass
class Progress:
    radius: float = RADIUS
    delay: int = 0  # iterations until paths start at t = 0
    score: float = -math.inf  # of the policy lately, on its plain paths
    mismatch: float = 0.0  # of the scales, in the last iteration
    rescalings: int = 0
    pause: int = 0  # iterations until the scales may change again


class Replayed(Simulated):
    """Paths only supply the states. They can be coarse, while each replayed step has the length of
    the env's own, so the fixed point is that of the env's grid.
    """

    paths, most_whole = 256, 200
    budget_spread, budget_damping = 0.25, 0.5

    def __init__(self, simulator: Simulator, exploration: float, risk: RiskMeasure) -> None:
        super().__init__(simulator, exploration)
        self.risk, self.explorer, self.progress = risk, Explorer(simulator, exploration), Progress()
        width = 8 * (len(simulator.env.x0) + self.actions.size + simulator.noise_size)
        self.most_paths = max(1, min(self.most_paths, MOST_NUMBERS // (self.strides * width)))
        self.paths = min(self.paths, self.most_paths)

    def begin(self, value: ValueFunction, q: QFunction, paths: int, payoff: Payoff) -> Episodes:
        """Kicks are held within the scales, so a first trail finds those with no limit on them."""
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
            steps = self.trail.states.at(slice(-1)), self.trail.actions, self.trail.states.t[1:]
            q.scales.additive.copy_(additive_states(self.simulator, *steps, q.scales.spread))
            units.set_scales(q.scales, units.measure(q.scales, first, payoff))
        return self._follow(q, budgets)

    def collect(self, q: QFunction, budgets: Tensor) -> Episodes:
        """Where the last step has made the policy collapse, it is taken back first."""
        progress, scales = self.progress, q.scales
        if progress.delay:
            progress.delay, progress.score = progress.delay - 1, -math.inf
        episodes = self._follow(q, budgets)
        score, error = self._score(episodes)
        allowed = max(COLLAPSE[0] * scales.outcome_spread, COLLAPSE[1] * scales.gain_spread)
        if score + 3 * error < progress.score - allowed and q.improves:
            self.fitter.of_q.place(self.accepted)
            self.fitter.of_q.rest()
            progress.radius = max(progress.radius / 2, RADIUS / 8)
            episodes = self._follow(q, budgets)
            score, _ = self._score(episodes)
        progress.radius = min(1.15 * progress.radius, RADIUS)
        progress.score = (progress.score + score) / 2 if progress.score > -math.inf else score
        self.refine(lambda state: q(state).mode, episodes.states.flatten())
        return episodes

    def follow_scales(
        self, value: ValueFunction, q: QFunction, seen: Episodes, payoff: Payoff
    ) -> None:
        """A new unit of action costs nothing where q can stretch. Any other change loses a little
        of what was learned, so it takes two iterations to agree on one.
        """
        progress, unit = self.progress, rescaling.action_unit(q, seen)
        if (unit > rescaling.STRETCH * q.scales.action_unit).any() and q.stretch(unit):
            self.fitter.of_q.rest()
        extent, before = units.measure(q.scales, seen, payoff), progress.mismatch
        progress.mismatch = rescaling.mismatch(q.scales, extent, unit)
        progress.pause -= 1
        if min(before, progress.mismatch) > 1 and progress.pause <= 0:
            rescaling.rescale(self.fitter, extent, unit, seen, payoff, self.generator)
            progress.rescalings += 1
            progress.mismatch, progress.pause = 0.0, 1 + progress.rescalings

    @torch.no_grad()
    def learn(self, value: ValueFunction, q: QFunction, rate: float) -> Tensor:
        trail, scales = self.trail, q.scales
        states, ends = trail.states.at(slice(-1)), self.times[self.visited[:-1] + 1]
        strides, paths = ends.shape
        typical = scales.typicality(states).nan_to_num(0.0)
        usable = torch.arange(strides, device=ends.device)[:, None] >= trail.first
        usable &= (typical > 1e-4) & states.net_reward.isfinite()
        if self.risk.positive:
            usable &= states.payoff(self.simulator.env) > 0
        lateness = torch.exp(-scales.time_left(states) / LATE) * (self.strides == self.steps)
        density = 1 + (LATE_DENSITY - 1) * lateness
        small = sum(parameter.numel() for parameter in value.parameters()) < FEW_PARAMETERS

        delta, forgetting = self._increments(
            states, ends, usable, density / (3 if small else 1) / density.sum(0)
        )
        # In outlying states J is a guess, so there the trace looks all the way back to the data.
        decay = torch.exp(-trail.states.t.diff(dim=0) * forgetting * (3 * typical).clamp(max=1))
        ahead = look_ahead(delta, decay).flatten()
        odds = torch.where(usable, typical * density, 0.0).flatten() + 1e-30
        states, ends, rows = states.flatten(), ends.flatten(), ROWS * max(paths, 8)

        picks = [self._pick(odds, rows) for _ in range(1 if small else VALUE_STEPS)]
        for pick, base in [(pick, value(states.at(pick))) for pick in picks]:
            self.fitter.fit_value(states.at(pick), base, ahead[pick], rate)
        pick = self._pick(odds, rows)
        residuals = self._improve(states.at(pick), ends[pick], rate)

        totals, q_square = delta[:, ::PLAIN].double().sum(0), residuals.double().square().mean()
        mean, square, q_square = ranks.average([totals.mean(), totals.square().mean(), q_square])
        return torch.stack([mean, square.sqrt(), q_square.sqrt() * self.horizon])

    def misfit(self, rms: float, spread: float) -> float:
        return 1.0 if self.progress.delay else rms / spread

    def first_state(self) -> State:
        return self.trail.states.at((0, slice(1)))._replace(net_reward=self.like.new_zeros(1))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {
            "progress": asdict(self.progress),
            "parents": list(self.explorer.parents or ()),
            "shares": self.explorer.shares,
            "accepted": self.accepted,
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
        self.explorer.parents = State(*placed(state["parents"]))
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
        return Episodes(
            states.at(slice(-1)), states.at(-1), start.net_reward, slice(0, None, PLAIN)
        )

    def _visits(self, paths: int) -> Tensor:
        """The steps [strides + 1, paths] at which paths stop: all, or more of the late ones."""
        parts = torch.arange(self.strides + 1, device=self.like.device)[:, None]
        if self.strides == self.steps:
            return parts.expand(-1, paths)
        rest = 1 - (parts[:-2] + self.uniforms(self.strides - 1, paths)) / (self.strides - 1)
        left = torch.lerp(rest**2, rest, 1 / LATE_DENSITY)
        inner = ((1 - left) * self.steps).long().clamp(0, self.steps - 1)
        return torch.cat([0 * inner[:1], inner, 0 * inner[:1] + self.steps])

    def _score(self, episodes: Episodes) -> tuple[float, float]:
        """The objective on the plain paths, and its standard error."""
        plain = episodes.of_policy()
        outcomes = (plain.ends.payoff(self.simulator.env) - plain.start).double()
        score = self.risk.score(outcomes).nan_to_num(-math.inf, -math.inf, -math.inf)
        error = self.risk.influence(outcomes).std(correction=0).nan_to_num(0.0, 0.0)
        score, error = ranks.average([score, error / math.sqrt(len(outcomes) * ranks.count())])
        return float(score), float(error)

    def _increments(
        self, states: State, ends: Tensor, usable: Tensor, shares: Tensor
    ) -> tuple[Tensor, Tensor]:
        """δ [K, B] for each stride, and the rate at which J's trace forgets.

        Each path gives `shares` of its replays to each stride. One that gets none has δ = 0, and
        the others stand in for it, so that every sum of δ is unbiased.
        """
        simulator, value, q = self.simulator, self.fitter.value, self.fitter.q
        cost = 1 + simulator.branches * (1 + 2 * min(DIRECTIONS[0], simulator.replay_size))
        chance = (shares * max(VALUATIONS / cost, 16)).clamp(max=1)
        count = (chance.cumsum(0) + self.uniforms(ends.shape[1])).floor()
        chosen = (count.diff(dim=0, prepend=0 * count[:1]) > 0) & usable
        turns = (count.long() + torch.arange(ends.shape[1], device=ends.device))[chosen]
        here, actions, end = states.at(chosen), self.trail.actions[chosen], ends[chosen]
        change = expected_change(simulator, value, here, actions[None], end, turns, DIRECTIONS[0])[
            0
        ]
        if q.scales.problem.temperature or not q.improves:  # otherwise q is 0 at the mode
            change = change - q(here)(actions) * (end - here.t)
        stretch, limit = (self.visited.diff(dim=0) / chance)[chosen], WILD * q.scales.gain_spread
        delta = torch.zeros_like(ends)
        delta[chosen] = (change * stretch).nan_to_num(0.0).clamp(-limit, limit)
        return delta, forgetting_rate(simulator, q.scales, here, actions, end)

    def _improve(self, states: State, ends: Tensor, rate: float) -> Tensor:
        """Compare actions on common noise, which cancels it and the error in J that they share."""
        fitter, turns = self.fitter, torch.arange(len(ends), device=ends.device)
        values, self.accepted = fitter.q(states), fitter.of_q.matrices()
        # Probes shorten with the steps, since a long one misplaces the peak of a lopsided q.
        size = PROBE * self.exploration * min(max(rate, 0.1), 1) ** 0.5
        comparison = values.comparison(size, self.generator)
        changes = expected_change(
            self.simulator, fitter.value, states, comparison.actions, ends, turns, DIRECTIONS[1]
        )
        targets = comparison.of(changes) / (ends - states.t)
        return fitter.fit_q(values, comparison, targets, size, Q_SHARE * rate, self.progress.radius)

    def _pick(self, odds: Tensor, count: int) -> Tensor:
        return torch.multinomial(odds, count, True, generator=self.generator)


def _explodes(x: Tensor) -> bool:
    """Whether some state of the paths [K, B, d] spreads far faster than a random walk."""
    half, whole = ranks.average([x[len(x) // 2].std(0, correction=0), x[-1].std(0, correction=0)])
    return bool(((half > 1e-6 * x[0, 0].abs()) & ~(whole <= EXPLOSIVE * half)).any())
