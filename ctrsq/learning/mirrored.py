"""Transitions from a simulator that can replay a step under other noises and another action."""

import torch
from torch import Tensor

from ctrsq.learning.cubature import replay_noise
from ctrsq.learning.gauss_newton import Trust
from ctrsq.learning.simulated import Simulated
from ctrsq.learning.sources import Batch
from ctrsq.learning.transitions import Transitions
from ctrsq.learning.update import Style
from ctrsq.models import QFunction
from ctrsq.rollout import Actor, Simulator, State

PROBE, HABIT = 0.7, 1.5  # how far a probe and a detour stray, in units of action
PRELUDE, DETOUR = 0.25, 0.12  # their durations, as shares of the horizon
MOST_NUMBERS = 200_000_000  # in the replays of an iteration
LATE_DENSITY = 4.0  # of states near the horizon, where values change fastest, over the average


class Mirrored(Simulated):
    """Replays a step under mirrored noises, for the policy's action and for a probe beside it.

    Paths only supply the states. They can be coarse, while each replayed step has the length of
    the env's own, so the fixed point is that of the env's grid.

    J's slope is known only where states differ, and states that no noise moves would not. So each
    path has a prelude and one short detour. A habit that lasted the whole path would tie a state's
    future to its past, and J's trace would no longer correct the slope.
    """

    style = Style(
        memory=0.5,
        budget_spread=0.25,
        budget_damping=0.5,
        wild=5.0,
        near=0.02,
        value_trust=Trust(3.0, 0.3),
        q_trust=Trust(2.0, 0.7),
    )
    paths, strides = 128, 25
    nodes = 8  # the states of an episode that are replayed

    def __init__(self, simulator: Simulator, exploration: float) -> None:
        super().__init__(simulator, exploration)
        noises, states = simulator.noise_size, len(simulator.env.x0)
        per_path = self.updates * self.nodes * (2 * noises + 1) * (noises + 4 * states)
        self.most_paths = max(1, MOST_NUMBERS // per_path)
        self.paths = min(self.paths, self.most_paths)

    def collect(self, q: QFunction, budgets: Tensor) -> Batch:
        paths, nodes = len(budgets), min(self.nodes, self.strides)
        edges = self._step_edges()
        visited = torch.bucketize(self._stratified(self.strides, paths), edges[1:-1])
        last = torch.full_like(visited[:1], self.steps)
        times = self.times[torch.cat([0 * last, visited, last])]
        start = self._prelude(q, self.start(budgets))
        trail = self.simulator.rollout(self._with_detour(q, start), start, times).states

        chosen = (self._stratified(nodes, paths) * self.strides).long()
        states = trail.at((chosen + 1, torch.arange(paths, device=chosen.device)))
        step = visited.gather(0, chosen)
        values = q(states)
        tried = torch.stack([values.mode, values.probe(PROBE * self.exploration, self.generator)])
        noises, weights = replay_noise(self.simulator, nodes, paths)
        successors = self._replay(states, tried, self.times[step + 1], noises)
        stretch = 1 / (nodes * edges.diff()[step])
        self.refine(lambda state: q(state).mode, states.flatten())
        return Batch(Transitions(states, tried, successors, weights, stretch), trail.at(-1))

    def _step_edges(self) -> Tensor:
        """A partition [steps + 1] of (0, 1), whose widths are the chances of visiting each step."""
        left = 1 - self.times / self.horizon
        if self.strides == self.steps:
            return 1 - left
        linear = 1 / LATE_DENSITY  # the time left is linear·v + (1 − linear)·v², for a uniform v
        return 1 - 2 * left / (linear + torch.sqrt(linear**2 + 4 * (1 - linear) * left))

    def _stratified(self, picks: int, paths: int) -> Tensor:
        """For each path, a point inside each of `picks` equal parts of (0, 1)."""
        parts = torch.arange(picks, device=self.like.device)[:, None]
        return (parts + 0.001 + 0.998 * self.uniforms(picks, paths)) / picks

    def _habit(self, q: QFunction, state: State) -> Tensor:
        """A random change of action for each path, as the quantity that is learned."""
        noise = self.normals(len(state.t), self.actions.dimension) * HABIT * self.exploration
        return q(state).displacement(noise) * q.scales.lever(state)

    def _prelude(self, q: QFunction, start: State) -> State:
        """Move the starts apart, by a run under a random habit with the clock held at 0."""
        paths, count = len(start.t), max(1, round(self.strides * PRELUDE))
        end = self.uniforms(paths) * (self.horizon * PRELUDE / count)
        # Some do less than the policy, or the opposite, so that the start has states on both sides.
        habit, reluctance = self._habit(q, start), 1.5 * self.uniforms(paths, 1)
        state = start
        for _ in range(count):
            action = torch.lerp(q(state).mode, q.scales.neutral_action, reluctance)
            action = self.actions.project(action + habit / q.scales.lever(state))
            moved = self.simulator.step(state, action, end, self.simulator.noise(paths))
            state = start._replace(x=moved.x, net_reward=moved.net_reward)
        return state

    def _with_detour(self, q: QFunction, start: State) -> Actor:
        habit = self._habit(q, start)
        begin = (self.uniforms(len(start.t)) * (1 + DETOUR) - DETOUR) * self.horizon
        end = begin + DETOUR * self.horizon

        def actor(state: State) -> Tensor:
            during = ((state.t >= begin) & (state.t < end))[:, None]
            change = habit * (during / q.scales.lever(state))
            return self.actions.project(q(state).mode + change)

        return actor

    def _replay(self, states: State, actions: Tensor, end: Tensor, noises: Tensor) -> State:
        """The successors [S, P, K, B] of `states` [K, B] under `actions` [P, K, B, m]."""
        flat, noises = states.flatten(), noises.flatten(1, 2)
        each = [self.simulator.step(flat, a.flatten(0, 1), end.flatten(), noises) for a in actions]
        return State.stack(each).map(lambda field: field.transpose(0, 1).unflatten(2, end.shape))
