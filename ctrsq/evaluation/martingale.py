"""A test of the orthogonality conditions E Σξδ = 0, with test functions that training never saw.

The p-value rests on observed increments. Replayed ones are so free of noise that they would reject
every approximation, so they serve only to measure how large the violation is along the policy's
own paths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.learning.quadrature import replay_rule
from ctrsq.learning.transitions import Transitions, increments
from ctrsq.models import QFunction, ValueFunction
from ctrsq.rollout import Simulator, State, time_grid
from ctrsq.rollout.strides import FINEST, steps_up_to

STEPS = 200_000  # of all paths together, for a small problem
REPLAYS = 100_000  # likewise
EXPLORATION = 0.5  # in units of action
NODES = 10  # the steps of an episode that are replayed
_CHUNK = 20_000  # steps
_OVERFLOW = 1e100  # a δ so large, or NaN, is from a path that has left the utility's range
_STREAM = 0x3A271E  # mixed into the seed, so that no path was seen in training


class MartingaleTest(NamedTuple):
    p_value: float
    conditions: int  # the test functions that are linearly independent on these paths
    drift: float  # the largest |E Σξδ| over test functions with |ξ| ≤ 1: money an episode
    drift_se: float
    episodes: int


@torch.no_grad()
def check_on_fresh_paths(
    env: Env,
    value: ValueFunction,
    q: QFunction,
    budget: float,
    *,
    seed: int = 0,
    paths: int | None = None,
    replay: bool = True,
) -> MartingaleTest | None:
    """Explore around the greedy policy from b₀ = −budget. None if the paths are not finite."""
    like = q.scales.center
    simulator = Simulator(env, seed ^ _STREAM, dtype=like.dtype, device=like.device)
    steps = steps_up_to(simulator, FINEST)
    times = time_grid(env.horizon, steps)
    paths = paths or max(64, int(STEPS / steps / (1 + (env.actions.size + len(env.x0)) / 25)))

    def explore(paths: int, exploration: float) -> Transitions | None:
        def explorer(state: State) -> Tensor:
            values, noise = q(state), simulator.normals(paths, env.actions.dimension)
            return env.actions.project(values.mode + values.displacement(exploration * noise))

        steps = Transitions.observed(
            *simulator.rollout(explorer, simulator.start(paths, budget), times)
        )
        steps = steps.with_neutral_reward(env).episodes(steps.finite())
        return steps if steps.dt.shape[1] >= paths / 2 else None

    observed = explore(paths, EXPLORATION)
    result = observed and check_on(value, q, observed)
    if result is None or not replay:
        return result
    nodes = simulator.branches * 4 * min(max(simulator.replay_size, 1), 2)
    if (near := explore(min(paths, max(32, REPLAYS // (NODES * nodes))), 0.0)) is None:
        return None
    sharp = check_on(value, q, replayed(simulator, near, NODES))
    return result._replace(drift=sharp.drift, drift_se=sharp.drift_se)


@torch.no_grad()
def check_on(
    value: ValueFunction,
    q: QFunction,
    steps: Transitions,
    episode: Tensor | None = None,
    deltas: Callable[[Transitions], Tensor] | None = None,
) -> MartingaleTest:
    """Set the sums Σξδ against their quadratic variation, which makes them χ² under the null.

    Where the columns of `steps` are pieces of episodes, `episode` [B] numbers those. `deltas`
    gives other increments [K, B] to test than those of J and q.
    """
    sums, squares = [], []
    for part in steps.split(min(steps.dt.shape[1], math.ceil(steps.dt.numel() / _CHUNK))):
        delta = deltas(part) if deltas else increments(value, q, part).delta
        deviation = (part.actions - q(part.states).mode) / EXPLORATION
        tests = _test_functions(q, part.states, deviation)
        products = (tests * (delta * part.stretch)[..., None]).double()
        products = products.where(products.abs() < _OVERFLOW, 0.0)
        sums.append(products.sum(0))
        squares.append(products.flatten(0, 1).T @ products.flatten(0, 1))
    episodes, variation = torch.cat(sums).cpu(), torch.stack(squares).sum(0).cpu()
    if episode is not None:
        numbers, index = episode.cpu().unique(return_inverse=True)
        episodes = torch.zeros_like(episodes[: len(numbers)]).index_add(0, index, episodes)
    total, count = episodes.sum(0), len(episodes)
    inverse = torch.linalg.pinv(variation, rtol=1e-7, hermitian=True)
    rank = (inverse @ variation).trace().round()
    p_value = torch.special.gammaincc(rank / 2, total @ inverse @ total / 2).item() if rank else 1.0
    worst = episodes[:, total.abs().argmax()]
    error = worst.std(correction=min(1, count - 1)) / math.sqrt(count)
    return MartingaleTest(p_value, int(rank), worst.mean().abs().item(), error.item(), count)


def replayed(simulator: Simulator, observed: Transitions, nodes: int) -> Transitions:
    """Some steps of each episode, evenly spread, with J(next)'s noise cancelled by replays."""
    length, paths = observed.dt.shape
    nodes, device = min(nodes, length), observed.dt.device
    offsets = torch.randint(length, (paths,), generator=simulator.generator, device=device)
    rows = (torch.arange(nodes, device=device)[:, None] * length + offsets) // nodes
    chosen = rows, torch.arange(paths, device=device)
    states, actions = observed.states.at(chosen), observed.actions[chosen]
    ends = observed.successors.t[0][chosen].flatten()
    rule = replay_rule(simulator, len(ends))
    moved, weights = simulator.replay(states.flatten(), actions.flatten(0, 1)[None], ends, *rule)
    successors = moved.map(lambda field: field[:, 0].unflatten(1, (nodes, paths)))
    weights = weights[:, 0].unflatten(1, (nodes, paths))
    stretch = torch.full_like(states.t, length / nodes)
    steps = Transitions(states, actions, successors, weights, stretch)
    return steps.with_neutral_reward(simulator.env)


def _test_functions(q: QFunction, states: State, deviation: Tensor) -> Tensor:
    """[K, B, 18]: every product of a wave in time, a wave in the state and a step in the action.

    Training's test functions are parameter gradients. These are fixed, and know nothing of them.
    """
    scales, one = q.scales, torch.ones_like(states.t)
    z = scales.standardize(states)
    away = (deviation * scales.lever(states) / scales.action_unit).movedim(-1, 0)
    away = away[: scales.problem.actions.dimension]
    of_time = [one, torch.cos(math.pi * scales.time_left(states))]
    of_state = [one, _blend(z).sin(), z.square().mean(0).sqrt().cos()]
    of_action = [one, _blend(away).tanh(), away.square().mean(0).tanh()]
    weight = scales.typicality(states) ** 2  # outlying states would make the sums heavy-tailed
    products = [weight * f * g * h for f in of_time for g in of_state for h in of_action]
    return torch.stack(products, -1)


def _blend(components: Tensor) -> Tensor:
    return components.sum(0) / math.sqrt(len(components))
