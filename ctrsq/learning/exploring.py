"""States to learn at: from the policy's own paths, from their tail, and from wild plans."""

from typing import Any

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.paths import Episodes, real_steps
from ctrsq.learning.schedule import Stage
from ctrsq.learning.sources import Simulated
from ctrsq.learning.units import typicality
from ctrsq.models import Model, QFunction, Scales
from ctrsq.risk import Linear, RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, Totals, time_grid
from ctrsq.rollout.strides import FINEST, steps_up_to

PLAIN = 0.4  # the share of paths that follow the policy from the start; the rest are strays
OVERSAMPLING = 8  # plain paths that are simulated for each one kept, unless risk is ignored
FRESH = 0.15  # the share of strays that begin at the env's start
CHAINED = 0.6  # of the others, the share that go on from a wild state, and not from a plain one
DISPLACED = 0.6  # of the others too, the share that are moved to a random time
RESTING = 0.15  # the chance that a plan is to do nothing
FAR = 6.0  # spreads, beyond which a plan is given up
EXPLOSIVE = 5.0  # growth in the horizon's second half; steady acceleration would give 4
FEW_STATES = 3  # with more, the first cycle is twice as long, as there is more to survey
NEAR_BUDGET = 0.3  # the spread of the plain paths' budgets, as a share of the strays'


class Exploring(Simulated):
    """A stray starts where an earlier path has been, holds an action from the whole set for a
    while, and then follows the policy. So it reaches states that no noise would, and shows what a
    long wait or a far basin is worth.
    """

    paths = 256

    def __init__(self, simulator: Simulator, exploration: float, risk: RiskMeasure) -> None:
        super().__init__(simulator, exploration)
        self.risk, self.steps = risk, steps_up_to(simulator, FINEST)
        self.times = time_grid(self.env.horizon, self.steps).to(self.like)

    def collect(
        self, q: QFunction, count: int, budget: float, spread: float, stage: Stage
    ) -> Episodes:
        kept = max(round(PLAIN * count), 2)
        strays, plain = (
            max(count - kept, 2),
            kept * (1 if type(self.risk) is Linear else OVERSAMPLING),
        )
        spreads = torch.cat([self.like.new_ones(strays), self.like.new_full((plain,), NEAR_BUDGET)])
        start = self.simulator.start(
            strays + plain, budget + spread * spreads * self.normals(strays + plain)
        )
        for field, moved in zip(
            start, self._restarts(q, start.at(slice(strays)), spread), strict=True
        ):
            field[:strays] = moved
        earliest = self.times[min(round((1 - stage.window) * self.steps), max(self.steps - 2, 0))]
        later = (earliest - start.t).relu()
        b1 = start.discount_factor * torch.exp(-self.env.discount * later)
        start = start._replace(t=start.t.maximum(earliest), discount_factor=b1)
        times = self._times(start.t)
        lengths = (stage.wildness * self.strides * self.uniforms(len(start.t))).ceil()
        lengths[strays:] = 0
        wild = torch.arange(len(times) - 1, device=times.device)[:, None] < lengths
        trajectory = self.simulator.rollout(self._planner(q, start, wild), start, times)
        self.episodes += len(start.t)

        states, neutral = trajectory.states, trajectory.neutral_gains(self.env)
        outcomes = states.at(-1).payoff(self.env) - start.net_reward
        totals = Totals(outcomes[strays:].double(), neutral[:, strays:].sum(0).double())
        usual = states.at((slice(None), slice(strays, strays + kept)))
        chosen = torch.cat(
            [torch.arange(strays, device=times.device), strays + self._tail(totals, kept)]
        )
        states = states.at((slice(None), chosen))
        paths = Episodes(
            states,
            trajectory.actions[:, chosen],
            wild[:, chosen],
            neutral[:, chosen],
            states.at(-1),
            usual.at(slice(-1)).at(real_steps(usual)),
            totals,
        )
        self._remember(q, paths, strays)
        return paths

    def iterations(self, model: Model) -> int:
        return super().iterations(model) * (1 + (len(self.env.x0) > FEW_STATES))

    def explodes(self, scales: Scales) -> bool:
        def first(state: State) -> Tensor:
            return self.env.actions.project(
                scales.action(state, scales.action_offset).expand(len(state.t), -1)
            )

        times = time_grid(self.env.horizon, self.strides)
        x = self.simulator.rollout(first, self.simulator.start(32), times).states.x
        halfway, last = (x[[(len(x) + 1) // 2, -1]] - x[0]).abs().median(1).values
        grew = ((last > EXPLOSIVE * halfway) & (halfway > 0)).any() | ~last.isfinite().all()
        return bool(ranks.average([grew.double()])[0] > 0)

    def next_times(self, t: Tensor) -> Tensor:
        """The end of the env's own step from each of the times `t`."""
        return self.times[self._index(t) + 1]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"starts": self.starts and list(self.starts)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        stored = state.get("starts")
        self.starts = stored and State(*stored).map(lambda field: field.to(self.like))

    def _index(self, t: Tensor) -> Tensor:
        return (t * (self.steps / self.env.horizon)).round().long()

    def _times(self, first: Tensor) -> Tensor:
        """[K + 1, B]. Strides are shifted at random, so that every step of the env is visited."""
        shifted = self.strides < self.steps
        counts = torch.arange(self.strides + 1 + shifted, device=first.device)[:, None]
        if shifted:
            counts = (counts - self.uniforms(len(first))).relu() * (self.steps / self.strides)
        return self.times[(self._index(first) + counts.ceil().long()).clamp(max=self.steps)]

    def _restarts(self, q: QFunction, fresh: State, spread: float) -> State:
        if self.starts is None:
            return fresh
        count = len(fresh.t)
        old = self.starts.at(torch.arange(count, device=fresh.t.device) % len(self.starts.t))
        anytime = self.times[(self.uniforms(count) * self.steps).long().clamp(max=self.steps - 1)]
        t = torch.where(self.uniforms(count) < DISPLACED, anytime, old.t)
        change = q.scales.trend * (t - old.t) + NEAR_BUDGET * spread * self.normals(count)
        moved = State(t, old.x, old.net_reward + change, torch.exp(-self.env.discount * t))
        anew = self.uniforms(count) < FRESH
        fields = (
            torch.where(anew.view(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in zip(fresh, moved, strict=True)
        )
        return self.later(State(*fields))

    def _planner(self, q: QFunction, start: State, wild: Tensor) -> Actor:
        """The policy, with some components overruled by each path's plan while it is `wild`.

        A plan that has led too far is given up, and `wild` is changed to say so.
        """
        scales, actions, values = q.scales, self.env.actions, q(start)
        plan = values.mode.lerp(values.anywhere(self.generator), self.exploration)
        if actions.dimension == actions.size:
            rest = scales.problem.held(start.x, torch.zeros_like(plan))
            plan = torch.where(self.uniforms(*plan.shape) < RESTING, rest, plan)
        move = (plan - scales.neutral_action) * scales.lever(start)
        lots = self.uniforms(*plan.shape)
        overruled = lots <= lots.amin(-1, keepdim=True).maximum(self.uniforms(len(plan), 1))
        steps = iter(range(len(wild)))

        def actor(state: State) -> Tensor:
            step = next(steps)
            if scales.widest.any():
                wild[step:] &= (
                    (state.x - scales.center[:-2]).abs() < FAR * scales.spread[:-2]
                ).all(-1)
            planned = overruled & wild[step, :, None]
            return actions.project(torch.where(planned, scales.action(state, move), q(state).mode))

        return actor

    def _tail(self, totals: Totals, count: int) -> Tensor:
        """`count` of the paths: half by chance, and half by how much their outcome matters."""
        outcomes = totals.outcomes.nan_to_num(0.0, 0.0, 0.0)
        slopes = self.risk.slope(outcomes - self.risk.budget(outcomes)).abs().nan_to_num(0, 0, 0)
        chances = 1 + (slopes / slopes.mean()).nan_to_num(0.0)
        return (self.uniforms(len(chances)).log() / chances).topk(count).indices

    def _remember(self, q: QFunction, paths: Episodes, count: int) -> None:
        wild = paths.before.at(paths.taken & paths.wild)
        pool = State(*map(torch.cat, zip(paths.usual, wild, strict=True)))
        shares = [
            each.t.new_full(each.t.shape, share / max(len(each.t), 1))
            for each, share in ((paths.usual, 1 - CHAINED), (wild, CHAINED))
        ]
        self.starts = pool.at(self.draw(typicality(q.scales, pool) * torch.cat(shares), count))
