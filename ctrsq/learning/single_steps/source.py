"""Learning from single steps as they were observed, in a log or in a simulator."""

from abc import abstractmethod

from torch import Tensor

from ctrsq.learning import ranks, units
from ctrsq.learning.simulated import Simulated
from ctrsq.learning.single_steps.update import update
from ctrsq.learning.sources import Source
from ctrsq.learning.transitions import Transitions
from ctrsq.learning.units import Episodes
from ctrsq.models import Model, QFunction, ValueFunction
from ctrsq.models.base import Payoff
from ctrsq.rollout import State, time_grid


class SingleSteps(Source):
    paths = 512
    budget_spread, budget_damping = 0.7, 0.1

    @abstractmethod
    def draw(self, q: QFunction, budgets: Tensor) -> tuple[Transitions, State]:
        """Each episode's steps, and where it stopped."""

    def collect(self, q: QFunction, budgets: Tensor) -> Episodes:
        steps, ends = self.draw(q, budgets)
        finite = steps.finite() & (ends.x.sum(-1) + ends.net_reward).isfinite()
        if ranks.average([finite.double().mean()])[0] >= 0.5 and not finite.all():
            steps, ends = steps.episodes(finite), ends.at(finite)
        self._steps = steps
        return Episodes(steps.states, ends, steps.states.net_reward[0], neutral=steps.neutral)

    def learn(self, value: ValueFunction, q: QFunction, rate: float) -> Tensor:
        return update(value, q, self._steps, rate)


class Observed(SingleSteps, Simulated):
    """A simulator's episodes under a noisy policy, for where a step cannot be replayed."""

    def iterations(self, model: Model) -> int:
        return 3 * model.iterations

    def draw(self, q: QFunction, budgets: Tensor) -> tuple[Transitions, State]:
        def explorer(state: State) -> Tensor:
            values = q(state)
            noise = self.exploration * self.normals(len(state.t), self.actions.dimension)
            return values.project(values.mode + values.displacement(noise))

        times = time_grid(self.horizon, self.strides)
        trajectory = self.simulator.rollout(explorer, self.start(budgets), times)
        steps = Transitions.observed(trajectory).with_neutral_reward(self.simulator.env)
        self.refine(lambda state: q(state).mode, steps.states.flatten())
        return steps, trajectory.states.at(-1)

    def follow_scales(
        self, value: ValueFunction, q: QFunction, seen: Episodes, payoff: Payoff
    ) -> None:
        units.nudge_scales(q.scales, units.measure(q.scales, seen, payoff))
