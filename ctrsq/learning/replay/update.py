"""One update from a trail of paths: correct J along them, then improve q."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.cubature import LATTICE_NOISES, Rule, lattice_rule, replay_rule, wealth_rule
from ctrsq.learning.loss import look_ahead
from ctrsq.learning.replay.density import TimeDensity
from ctrsq.learning.replay.fitting import Fitter
from ctrsq.learning.replay.increments import (
    Q_DIRECTIONS,
    VALUE_DIRECTIONS,
    expected_change,
    forgetting_rate,
)
from ctrsq.learning.replay.paths import PLAIN, Trail
from ctrsq.rollout import Simulator, State

VALUATIONS = 300  # of J for each path, in replays
LEAST_REPLAYS = 16  # of a path's steps, however many valuations each takes
ROWS = 8  # of a regression, for each path
VALUE_STEPS = 3  # on fresh rows each, since replays cost more than steps do
FEW_PARAMETERS = 500  # of a J for which one step, on a third of the replays, is enough
CANDIDATES = 4  # states, for each row of q's regression
EVEN = 0.2  # the share of those rows that is drawn with no regard to importance
MOST_IMPORTANT = 20.0  # times the mean, beyond which a state is drawn no more often
DELTA_CLIP = 5.0  # a δ of so many spreads in a stride is cut off; hardly any is, once J is learned
PROBE = 0.4  # units of action, between the compared actions and the greedy one
Q_SHARE = 0.7  # of J's step, since q rests on J

Penalty = Callable[[State, Tensor], Tensor]  # a rate [P, N] on actions [P, N, m]


class Update(NamedTuple):
    simulator: Simulator
    fitter: Fitter
    density: TimeDensity
    trail: Trail
    ends: Tensor  # [K, B], of the env's own step from each state of the trail
    lengths: Tensor  # [K, B], how many such steps each stride stands for
    positive: bool  # whether J is defined for positive payoffs only
    steepest: float  # see expected_change
    penalty: Penalty | None  # which q bears and J does not, so J stays the plain value
    rough: bool  # see needs_lattice
    on_edge: bool = False  # whether paths follow the edge of the measure's tail; see Replayed

    @torch.no_grad()
    def apply(self, rate: float, exploration: float, radius: float) -> Tensor:
        """Take `rate` of a step, and return the residuals that `Source.learn` describes."""
        value, scales = self.fitter.value, self.fitter.q.scales
        states, paths = self.trail.states.at(slice(-1)), self.ends.shape[1]
        typical = scales.typicality(states).nan_to_num(0.0)
        usable = self._usable(states) & (typical > 1e-4)
        density = self.density(scales.time_left(states), (self.lengths == 1).all())
        small = sum(parameter.numel() for parameter in value.parameters()) < FEW_PARAMETERS
        steps = 1 if small else VALUE_STEPS

        shares = density / density.sum(0) * (steps / VALUE_STEPS)
        delta, forgetting = self._increments(states, usable, shares)
        # In outlying states J is a guess, so there the trace forgets more slowly.
        fading = self.trail.states.t.diff(dim=0) * forgetting * (3 * typical).clamp(max=1)
        ahead = look_ahead(delta, torch.exp(-fading)).flatten()

        odds = torch.where(usable, typical * density, 0.0).flatten() + 1e-30
        rows, generator = ROWS * max(paths, 8), self.simulator.generator
        picks = torch.multinomial(odds, steps * rows, True, generator=generator).chunk(steps)
        states = states.flatten()
        for pick, base in [(pick, value(states.at(pick))) for pick in picks]:
            self.fitter.fit_value(states.at(pick), base, ahead[pick], rate)
        # Probes shorten with the steps, since a long one misplaces the peak of a lopsided q.
        size = PROBE * exploration * min(max(rate, 0.1), 1) ** 0.5
        last, weights = self._important(states, odds, rows)
        ends = self.ends.flatten()[last]
        residuals = self._improve(states.at(last), weights, ends, size, rate, radius)

        totals, q_square = delta[:, ::PLAIN].double().sum(0), residuals.double().square().mean()
        mean, square, q_square = ranks.average([totals.mean(), totals.square().mean(), q_square])
        return torch.stack([mean, square.sqrt(), q_square.sqrt() * scales.problem.horizon])

    def _usable(self, states: State) -> Tensor:
        """Which states [K, B] lie on the unbroken part of their path, and within J's domain."""
        strides = torch.arange(len(states.t), device=states.t.device)[:, None]
        usable = (strides >= self.trail.first) & states.net_reward.isfinite()
        return usable & (states.payoff(self.simulator.env) > 0) if self.positive else usable

    def _increments(self, states: State, usable: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """δ [K, B] for each stride, and the rate at which J's trace forgets.

        Each path gives `shares` of its replays to each stride. One that gets none has δ = 0, and
        the others stand in for it, so that every sum of δ is unbiased.
        """
        simulator, value, q = self.simulator, self.fitter.value, self.fitter.q
        cost = 1 + simulator.branches * (1 + 2 * min(VALUE_DIRECTIONS, simulator.replay_size))
        lattice = self.rough and self.on_edge  # where a few nodes would give δ a large variance
        replays = LEAST_REPLAYS if lattice else max(VALUATIONS / cost, LEAST_REPLAYS)
        chance = (shares * replays).clamp(max=1)
        phase = torch.empty_like(chance[0]).uniform_(generator=simulator.generator)
        count = (chance.cumsum(0) + phase).floor()
        chosen = (count.diff(dim=0, prepend=0 * count[:1]) > 0) & usable
        turns = (count.long() + torch.arange(len(phase), device=phase.device))[chosen]
        here, actions, ends = states.at(chosen), self.trail.actions[chosen], self.ends[chosen]
        rule = self._rule(here, actions, ends, turns, VALUE_DIRECTIONS, lattice)
        (change,) = expected_change(
            simulator, value, here, actions[None], ends, rule, self.steepest
        )
        if q.scales.problem.temperature or not q.improves:  # otherwise q is 0 at the mode
            change = change - q(here)(actions) * (ends - here.t)
        delta, limit = torch.zeros_like(chance), DELTA_CLIP * q.scales.gain_spread
        delta[chosen] = (
            (change * (self.lengths / chance)[chosen]).nan_to_num(0).clamp(-limit, limit)
        )
        self.density.record(
            q.scales.time_left(here),
            change.nan_to_num(0).clamp(-limit, limit),
            q.scales.typicality(here),
        )
        return delta, forgetting_rate(simulator, q.scales, here, actions, ends)

    def _rule(
        self,
        states: State,
        actions: Tensor,
        ends: Tensor,
        turns: Tensor,
        directions: int,
        lattice: bool,
    ) -> Rule:
        simulator, env = self.simulator, self.simulator.env
        few = simulator.replay_size <= (LATTICE_NOISES if lattice else directions)
        if env.actions.sums and not (few or env.overrides("draw_noise")):  # it holds weights
            return wealth_rule(simulator, states, actions, ends, lattice)
        if lattice:
            return lattice_rule(simulator, len(ends))
        return replay_rule(simulator, turns, directions)

    def _important(self, states: State, odds: Tensor, rows: int) -> tuple[Tensor, Tensor]:
        """Indices [rows] that favour the states in which the action matters, and their weights."""
        generator = self.simulator.generator
        candidates = torch.multinomial(odds, CANDIDATES * rows, True, generator=generator)
        importance = self.fitter.q(states.at(candidates)).importance().nan_to_num(0, 0, 0)
        importance = (importance / (importance.mean() + 1e-30)).clamp(max=MOST_IMPORTANT)
        chances = EVEN + (1 - EVEN) * importance
        chosen = torch.multinomial(chances, rows, True, generator=generator)
        return candidates[chosen], 1 / chances[chosen]

    def _improve(
        self, states: State, weights: Tensor, ends: Tensor, size: float, rate: float, radius: float
    ) -> Tensor:
        """Compare actions on common noise, which cancels it and the error in J that they share."""
        fitter, turns = self.fitter, torch.arange(len(ends), device=ends.device)
        values = fitter.q(states)
        comparison = values.comparison(size, self.simulator.generator)
        if self.on_edge:  # q is in money, but an error in it costs what the utility loses
            weights = (weights * fitter.value(states).unit).to(weights)
        comparison = comparison._replace(weights=comparison.weights * weights)
        rule = self._rule(states, values.mode, ends, turns, Q_DIRECTIONS, self.rough)
        changes = expected_change(
            self.simulator, fitter.value, states, comparison.actions, ends, rule, self.steepest
        )
        targets = comparison.of(changes) / (ends - states.t)
        if self.penalty is not None:
            targets = targets - comparison.of(self.penalty(states, comparison.actions))
        return fitter.fit_q(values, comparison, targets, size, Q_SHARE * rate, radius)
