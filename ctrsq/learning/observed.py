"""Increments from single steps as they were observed, where they cannot be replayed."""

import torch
from torch import Tensor

from ctrsq.learning.fitting import Lesson, LossTerms
from ctrsq.learning.paths import Episodes, look_ahead, real_steps
from ctrsq.learning.schedule import Stage
from ctrsq.learning.sources import MEMORY, Lessons, Simulated, Source
from ctrsq.learning.transitions import Transitions, increments
from ctrsq.models import Model, QFunction, Scales, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State, Totals, time_grid

STEPS = 6  # of the optimiser in an iteration: few and large, as a single step is mostly noise
NEAR = 4.0  # squared units of action, within which a nearer action counts for no more
CAUTION = 4.0  # times smaller than the pilot's is the unit of noise that is added at every step
CLIP = 30.0  # wide, or a skewed noise would move the solution


class SingleSteps(Source):
    paths, budget_damping = 512, 0.1

    def measure(self, value: ValueFunction, q: QFunction, paths: Episodes, stage: Stage) -> Lessons:
        """Far states and far actions are the noisiest, and count for less."""
        steps = Transitions.observed(paths.states, paths.actions)._replace(neutral=paths.neutral)
        taken, scales = paths.taken, q.scales
        _, rates, delta = increments(value, q, steps)
        delta = torch.where(taken, delta, 0.0).nan_to_num(0.0, 0.0, 0.0)
        values, typical = q(steps.states), scales.typicality(steps.states).nan_to_num(0.0)
        emphasis = values.emphasis(steps.actions, NEAR)
        usual = (typical * emphasis / values.emphasis(values.mode, NEAR)).nan_to_num(0.0)
        decay = torch.exp(-steps.dt / (MEMORY * scales.problem.horizon))
        sums = look_ahead(usual * delta, decay)[taken]
        states, actions, dt = steps.states.at(taken), steps.actions[taken], steps.dt[taken]
        (now, unit), weights = value(states), typical[taken] ** 2
        unit, emphasis = unit * torch.ones_like(now), emphasis[taken]
        rises = (delta + rates * steps.dt)[taken]

        def of_value(index: Tensor) -> LossTerms:
            rise = ((value(states.at(index)).value - now[index]) / unit[index]).to(sums)
            return LossTerms(rise[None], (sums[index] - rise.detach())[None], weights[None, index])

        def of_q(index: Tensor) -> LossTerms:
            fitted = q(states.at(index))(actions[None, index]).to(dt)
            errors = rises[index] - fitted.detach() * dt[index]
            return LossTerms(fitted, errors, (weights * emphasis)[None, index])

        order = self.uniforms(len(dt) * STEPS).argsort() % len(dt)
        batches = order[: max(len(dt) // STEPS, 1) * STEPS].view(STEPS, -1)
        q_residual = (delta[taken].square() / dt).sum() / delta.shape[1] * scales.problem.horizon
        lessons = (Lesson(states, terms, batches, CLIP) for terms in (of_value, of_q))
        return Lessons(next(lessons), next(lessons), delta.sum(0), q_residual.sqrt())


def observed_paths(
    states: State, actions: Tensor, neutral: Tensor, ends: State, payoff: Payoff
) -> Episodes:
    """Paths that all stand for the policy's, as there are no others."""
    totals = Totals((payoff(ends) - states.net_reward[0]).double(), neutral.sum(0).double())
    usual, wild = states.at(slice(-1)).at(real_steps(states)), torch.zeros_like(neutral).bool()
    return Episodes(states, actions, wild, neutral, ends, usual, totals)


class Observed(SingleSteps, Simulated):
    """A simulator's episodes under a noisy policy."""

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        super().find_action_units(risk, scales)
        scales.action_unit.div_(CAUTION)

    def iterations(self, model: Model) -> int:
        return 3 * super().iterations(model)

    def collect(
        self, q: QFunction, count: int, budget: float, spread: float, stage: Stage
    ) -> Episodes:
        def explorer(state: State) -> Tensor:
            values = q(state)
            noise = self.exploration * self.normals(count, self.env.actions.dimension)
            return values.project(values.mode + values.displacement(noise))

        self.episodes += count
        start = self.later(self.simulator.start(count, budget + spread * self.normals(count)))
        played = self.simulator.rollout(explorer, start, time_grid(self.env.horizon, self.strides))
        neutral, ends = played.neutral_gains(self.env), played.states.at(-1)
        return observed_paths(*played, neutral, ends, lambda state: state.payoff(self.env))
