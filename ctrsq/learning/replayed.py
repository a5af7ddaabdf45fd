"""Increments from replays, in which one step is taken under several actions and noises."""

import math

import torch
from torch import Tensor

from ctrsq.learning.exploring import Exploring
from ctrsq.learning.fitting import Lesson, LossTerms
from ctrsq.learning.paths import Episodes, look_ahead
from ctrsq.learning.quadrature import expected_worth
from ctrsq.learning.schedule import Stage
from ctrsq.learning.sources import MEMORY, Lessons
from ctrsq.learning.units import typicality
from ctrsq.models import QFunction, ValueFunction
from ctrsq.models.base import Candidates
from ctrsq.rollout import State

# For each path of an iteration: the steps that are replayed at most, and the states in a batch.
MOST_STEPS, VALUE_BATCH, Q_BATCH = 80, 2, 2
TRIALS = 8  # likewise, the states at which actions are compared, times √(components), up to 4
VALUE_STEPS, Q_STEPS = 28, 12  # of the optimiser, in an iteration
PROBE = 0.5  # units of action, at first; a probe shrinks with the rate, to find the edge of a cliff
CLIP = 3.0
WORST = 30.0  # spreads of the gain; a step that loses more, or leaves the numbers, counts as this


class Replayed(Exploring):
    budget_damping, sharp = 0.5, True

    def measure(self, value: ValueFunction, q: QFunction, paths: Episodes, stage: Stage) -> Lessons:
        count, taken = len(paths.ends.t), paths.taken
        kept = self.uniforms(count) * taken.sum() < MOST_STEPS * count
        taken = taken & (kept if kept.any() else ~kept)
        states, wild = paths.before.at(taken), paths.wild[taken]
        worth, unit = value.worth(states), value.unit(states) * torch.ones_like(states.t)
        typical = typicality(q.scales, states)
        sums, delta = self._returns(value, q, paths, taken, worth, unit, stage)
        share = stage.wildness
        chances = torch.where(wild, share / wild.sum(), (1 - share) / (~wild).sum())

        def terms(index: Tensor) -> LossTerms:
            rise = ((value.worth(states.at(index)) - worth[index]) / unit[index]).to(sums)
            weights = typical[index]
            return LossTerms(
                rise[None], ((sums[index] - rise.detach()) * weights)[None], weights[None]
            )

        batches = self.draw(chances, VALUE_STEPS, VALUE_BATCH * count)
        of_q, q_residual = self._compare(value, q, states, chances * typical, count, stage)
        residuals = delta[:, ~paths.wild[0]].sum(0)
        return Lessons(Lesson(states, terms, batches, CLIP), of_q, residuals, q_residual)

    def penalty(self, q: QFunction, states: State, actions: Tensor) -> Tensor | float:
        """A rate that q bears for each of `actions` [P, N, m], and J does not."""
        return 0.0

    def _returns(
        self,
        value: ValueFunction,
        q: QFunction,
        paths: Episodes,
        taken: Tensor,
        worth: Tensor,
        unit: Tensor,
        stage: Stage,
    ) -> tuple[Tensor, Tensor]:
        """By how much J seems too low at each step that is `taken` [N], and the policy's δ [K, B].

        The replayed step is the env's own. It stands for all the steps of its stride. A wild plan
        counts only where it beats the policy, and then the news runs back along all of it at once.
        """
        states, wild = paths.before.at(taken), paths.wild[taken]
        values = q(states)
        ends, span = self.next_times(states.t), paths.states.t.diff(dim=0)[taken]
        stretch, worst = span / (ends - states.t), WORST * q.scales.gain_spread
        worst = worst / typicality(q.scales, states).clamp(min=1e-6)

        def increments(actions: Tensor, some: Tensor | slice) -> Tensor:
            ahead = expected_worth(
                self.simulator, value, states.at(some), actions[None, some], ends[some]
            )
            change = ((ahead[0] - worth[some]) / unit[some] * stretch[some]).to(span)
            return change.nan_to_num(0.0, 0.0, 0.0).clamp(-worst[some], worst[some])

        def grid(each: Tensor) -> Tensor:
            return each.new_zeros(taken.shape).masked_scatter_(taken, each)

        own = increments(values.mode, slice(None))
        if q.scales.problem.temperature or not q.improves:  # or else q is 0 at the mode
            own = own - values(values.mode[None])[0] * span
        # The sum is a linear guess at a change that is not linear, so it must never be magnified.
        influence = value.influence(grid(worth).roll(-1, 0), grid(worth + own * unit))
        decay = grid(torch.exp(-span / (MEMORY * self.env.horizon)))
        decay = decay * torch.as_tensor(influence).to(decay).nan_to_num(0.0).clamp(max=1)
        if not (stage.survey and wild.any()):
            return look_ahead(grid(own), decay * ~paths.wild)[taken], grid(own)
        planned = own.masked_scatter(wild, increments(paths.actions[taken], wild))
        sums = look_ahead(grid(planned), decay)[taken]
        return torch.where(wild, sums.maximum(own), sums), grid(own)

    def _compare(
        self,
        value: ValueFunction,
        q: QFunction,
        states: State,
        chances: Tensor,
        count: int,
        stage: Stage,
    ) -> tuple[Lesson, Tensor]:
        """q's lesson from trials at some of the `states`, and its residual over a horizon."""
        count = round(count * math.sqrt(min(self.env.actions.dimension, 16)))
        states = states.at(self.draw(chances, TRIALS * count))
        values, ends = q(states), self.next_times(states.t)
        trial = values.trial(PROBE * self.exploration * stage.rate**0.7, self.generator)
        ahead = expected_worth(self.simulator, value, states, trial.actions, ends)
        worst = float(WORST * q.scales.gain_spread)
        changes = ((ahead - ahead[0]) / value.unit(states)).to(ends).nan_to_num(-worst)
        rates = changes.clamp(-worst, worst) / (ends - states.t)
        rates = rates - self.penalty(q, states, trial.actions)

        def terms(index: Tensor) -> LossTerms:
            some = Candidates(trial.actions[:, index], trial.notes[index])
            fitted, measured, weights = q(states.at(index)).contrasts(some, rates[:, index])
            return LossTerms(fitted, measured - fitted.detach(), weights)

        batches = self.draw(torch.ones_like(ends), Q_STEPS, Q_BATCH * count)
        residual = terms(batches[0]).delta[0].square().nanmean().sqrt() * self.env.horizon
        return Lesson(states, terms, batches, CLIP), residual
