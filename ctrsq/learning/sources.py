"""Where transitions come from: a simulator, with or without replay."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.pilot import ActionSearch
from ctrsq.learning.transitions import Transitions
from ctrsq.models import QFunction, Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Actor, Simulator, State, time_grid

import os, json
X = json.loads(os.environ.get("X", "{}"))

FINEST = 1000  # steps; a shorter step would lose J's change to rounding


class Batch(NamedTuple):
    steps: Transitions
    ends: State  # [B], where each episode stopped


class Source(ABC):
    generator: torch.Generator
    episodes = 0  # used so far, by this rank
    memory: float  # of the trace, as a share of the horizon

    @abstractmethod
    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None: ...

    @abstractmethod
    def collect(self, q: QFunction, budgets: Tensor) -> Batch:
        """One episode from b₀ = −budget for each of `budgets` [B]."""

    def state_dict(self) -> dict[str, Any]:
        return {"generator": self.generator.get_state(), "episodes": self.episodes}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"])
        self.episodes = state["episodes"]


class Simulated(Source):
    """Episodes on a grid that is as coarse as the dynamics allow."""

    def __init__(self, simulator: Simulator, exploration: float) -> None:
        self.simulator, self.generator = simulator, simulator.generator
        self.exploration = exploration
        self.horizon, self.steps = simulator.env.horizon, min(simulator.env.steps, FINEST)
        self.times = time_grid(self.horizon, self.steps).to(simulator.like)
        self.path_steps = min(self.steps, X.get("path", 50))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"path_steps": self.path_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.path_steps = state["path_steps"]

    def find_action_units(self, risk: RiskMeasure, scales: Scales) -> None:
        times = time_grid(self.horizon, min(self.steps, 25)).to(self.times)
        search = ActionSearch(self.simulator, risk, scales, times)
        search.run()
        self.episodes += search.episodes

    def start(self, budgets: Tensor) -> State:
        """Every eighth episode is discounted from a later time, so that replanning has data."""
        self.episodes += len(budgets)
        state = self.simulator.start(len(budgets), budgets)
        if discount := self.simulator.env.discount:
            later = self.random(len(budgets))[::8] * min(discount * self.horizon, 0.7)
            state.discount_factor[::8] = later.exp()
        return state._replace(net_reward=state.net_reward * state.discount_factor)

    def random(self, *shape: int) -> Tensor:
        return self.times.new_empty(shape).uniform_(generator=self.generator)

    def normals(self, *shape: int) -> Tensor:
        return self.times.new_empty(shape).normal_(generator=self.generator)

    def stratified(self, picks: int, among: int, paths: int) -> Tensor:
        """For each path, one index from each of `picks` equal parts of range(among)."""
        parts = torch.arange(picks, device=self.times.device)[:, None]
        return ((parts + 0.9999 * self.random(picks, paths)) * (among / picks)).long()


class Mirrored(Simulated):
    """Replays a step under +ΔW and −ΔW, for the policy's action and for two probes beside it.

    The mirror cancels the O(√Δt) noise that buries the O(Δt) signal. Paths only supply the states,
    so they can be coarse while each replayed step has the length of the env's own.
    """

    memory = X.get("mem", 0.5)
    NODES = X.get("nodes", 16)  # states of an episode that are replayed

    def collect(self, q: QFunction, budgets: Tensor) -> Batch:
        simulator, paths = self.simulator, len(budgets)
        actions = simulator.env.actions
        # A habit that lasts a whole episode reaches states that fresh noise would average out of.
        habit = self.normals(paths, actions.dimension) * self.random(paths, 1) * self.exploration
        start = self.start(budgets)
        shift = q(start).displacement(habit) * q.scales.lever(start)

        def actor(state: State) -> Tensor:
            return actions.project(q(state).mode + shift / q.scales.lever(state))

        visited = self.stratified(self.path_steps, self.steps, paths)
        ends = torch.full_like(visited[:1], self.steps)
        times = self.times[torch.cat([0 * ends, visited, ends])]
        trail = simulator.rollout(actor, start, times).states

        nodes = min(self.NODES, self.path_steps)
        chosen = self.stratified(nodes, self.path_steps, paths)
        states = trail.at((chosen + 1, torch.arange(paths, device=chosen.device)))
        probes = q(states)
        tried = torch.cat([probes.mode[None], probes.probes(X.get("probe", 0.3), self.generator)])
        successors = self.replay(states, tried, self.times[visited.gather(0, chosen) + 1])
        return Batch(Transitions(states, tried, successors, self.steps / nodes), trail.at(-1))

    def replay(self, states: State, actions: Tensor, end: Tensor) -> State:
        """The successors [2, P, K, B] of `states` [K, B] under `actions` [P, K, B, m]."""
        noise = self.simulator.noise(end.numel())
        twin = -noise if self.simulator.env.symmetric_noise else self.simulator.noise(end.numel())
        flat, both = states.flatten(), torch.stack([noise, twin])
        each = [self.simulator.step(flat, a.flatten(0, 1), end.flatten(), both) for a in actions]
        return State.stack(each).map(lambda field: field.transpose(0, 1).unflatten(2, end.shape))


class Observed(Simulated):
    """Learns from each episode's own steps, as it must where a step cannot be replayed."""

    memory = X.get("omem", 0.2)

    def collect(self, q: QFunction, budgets: Tensor) -> Batch:
        actions = self.simulator.env.actions

        def actor(state: State) -> Tensor:
            values = q(state)
            noise = self.exploration * self.normals(len(budgets), actions.dimension)
            return actions.project(values.mode + values.displacement(noise))

        times = time_grid(self.horizon, self.path_steps)
        trajectory = self.simulator.rollout(actor, self.start(budgets), times)
        return Batch(Transitions.observed(trajectory), trajectory.states.at(-1))
