"""Paths that follow the policy, from wherever it or a slightly different one might be."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.models import QFunction
from ctrsq.rollout import Simulator, State

PLAIN = 4  # one path in so many follows the policy from the env's start to the horizon
EARLY = 0.25  # the share of restarts that happen at the first stride
DISPLACED = 0.3  # the share of restarts from a state that was met at another time
CHAINED = 0.5  # the share that may begin on a path that was itself restarted
KICK = 6.0  # units of action, at most
KICK_TIME = 0.25  # as a share of the horizon, at most
# The least Scales.typicality of a restart's parent, and of a kicked state. Without the first, kicks
# upon kicks would drift ever farther. In one dimension these are about 4 and 8 spreads.
FARTHEST_PARENT, FARTHEST_KICK = 0.4, 0.12


class Trail(NamedTuple):
    """B paths of K strides. Each follows the policy without a break from its `first` stride on."""

    states: State  # [K + 1, B]
    actions: Tensor  # [K, B, m]
    first: Tensor  # [B]


class Explorer:
    """J's slope is known only where states differ, and the policy's own paths may hardly do so.

    So most paths restart, at a random stride, from a state of the last trail that random actions
    have kicked elsewhere. From there on they follow the policy, so J is still that policy's value,
    and the policy learns to come back.
    """

    def __init__(self, simulator: Simulator, exploration: float) -> None:
        self.simulator, self.exploration = simulator, exploration
        self.parents: State | None = None  # [B], with the reward so far in place of b₀
        self.shares = simulator.like  # [B], of the strides, after which each restart is due

    def run(self, q: QFunction, start: State, times: Tensor, stride: float) -> Trail:
        """Paths from `start` [B], over `times` [K + 1, B], which lie about `stride` apart."""
        strides, paths = len(times) - 1, len(start.t)
        if self.parents is None or len(self.parents.t) != paths:
            self.parents = start._replace(net_reward=torch.zeros_like(start.t))
            self.shares = self._shares(paths)
        first = (self.shares * strides).long()
        first[::PLAIN] = -1
        t = times.gather(0, first.clamp(min=0)[None])[0]
        discount_factor = start.discount_factor * torch.exp(
            self.simulator.env.discount * (start.t - t)
        )
        parents = State(
            t, self.parents.x, self.parents.net_reward + start.net_reward, discount_factor
        )
        restart = self._kicked(q, parents, stride, max(1, round(KICK_TIME * strides)))

        state, states, actions = start, [], []
        for index, noise in enumerate(self.simulator.noise(strides, paths)):
            state = _choose(first == index, restart, state)
            states.append(state)
            actions.append(q(state).mode)
            state = self.simulator.step(state, actions[-1], times[index + 1], noise)
        trail = Trail(State.stack([*states, state]), torch.stack(actions), first)
        self._choose_parents(q, trail.states, start)
        return trail

    def _shares(self, paths: int) -> Tensor:
        return 0.95 * (self._uniforms(paths) - EARLY).clamp(min=0) / (1 - EARLY)

    def _choose_parents(self, q: QFunction, states: State, start: State) -> None:
        """The states from which the next trail's paths will be kicked."""
        length, paths = states.t.shape
        self.shares = self._shares(paths)
        elsewhere, when, chained, which = self._uniforms(4, paths)
        stride = (torch.where(elsewhere < DISPLACED, when, self.shares) * (length - 1)).long()
        path = (which * paths).long().clamp(max=paths - 1)
        plain = path - path % PLAIN
        self.parents = start._replace(net_reward=torch.zeros_like(start.t))
        for column, least in (
            (plain, FARTHEST_KICK),
            (torch.where(chained < CHAINED, path, plain), FARTHEST_PARENT),
        ):
            found = states.at((stride, column))
            earned = found._replace(net_reward=found.net_reward - start.net_reward[column])
            self.parents = _choose(q.scales.typicality(found) > least, earned, self.parents)

    def _kicked(self, q: QFunction, start: State, stride: float, count: int) -> State:
        """Where a random change to the policy leads in up to `count` strides, at a fixed time."""
        simulator, scales, paths = self.simulator, q.scales, len(start.t)
        strength, duration, doubt = self._uniforms(3, paths, 1)
        strength = strength**1.5  # many stay near, where the policy must be exact
        normals = simulator.normals(paths, simulator.env.actions.dimension)
        push = q(start).displacement(KICK * self.exploration * strength * normals)
        push = push * scales.lever(start)
        # Half do less than the policy, or the opposite, so that a start has states on both sides.
        doubt = (3 * doubt - 1.5).clamp(min=0)
        end = (start.t + stride).clamp(max=simulator.env.horizon)
        state = start
        for index, noise in enumerate(simulator.noise(count, paths)):
            values = q(state)
            action = torch.lerp(values.mode, scales.neutral_action, doubt)
            action = values.project(action + push / scales.lever(state))
            moved = simulator.step(state, action, end, noise * (1 + strength))
            moved = start._replace(x=moved.x, net_reward=moved.net_reward)
            going = (index < duration[:, 0] * count) & (scales.typicality(moved) > FARTHEST_KICK)
            state = _choose(going, moved, state)
        return state

    def _uniforms(self, *shape: int) -> Tensor:
        return self.simulator.like.new_empty(shape).uniform_(generator=self.simulator.generator)


def _choose(condition: Tensor, one: State, other: State) -> State:
    """For each of [B] states, `one` where the condition holds and else the `other`."""
    conditions = condition, condition[:, None], condition, condition
    return State(*map(torch.where, conditions, one, other))
