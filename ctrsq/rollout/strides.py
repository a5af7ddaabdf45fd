"""Strides: steps that are longer than the env's own, and how long the dynamics let them be."""

import torch
from torch import Tensor

from ctrsq.rollout.engine import Actor, Simulator, time_grid
from ctrsq.rollout.trajectory import State

# Of a stride, as a share of the states' spread. A state that reverts to its mean at the rate κ
# meets this up to κΔt ≈ 0.5, and Euler's step blows up from κΔt = 2.
STRIDE_ERROR = 0.05
FINEST = 1000  # steps of any grid for learning; over a shorter one, J's change is lost to rounding
PATHS = 16  # on which a grid is tried


def stride_errors(simulator: Simulator, actor: Actor, states: State, length: float) -> Tensor:
    """[B, d]: how far apart a stride and two half strides lead, in spreads and up to 1."""
    calm = simulator.like.new_zeros(len(states.t), simulator.noise_size)
    spread = states.x.nan_to_num(0.0, 0.0, 0.0).std(0, correction=0) + 1e-30
    action, end = actor(states), (states.t + length).clamp(max=simulator.env.horizon)
    whole = simulator.step(states, action, end, calm)
    half = simulator.step(states, action, (states.t + end) / 2, calm)
    halves = simulator.step(half, actor(half), end, calm)
    return ((whole.x - halves.x) / spread).abs().nan_to_num(0.0).clamp(max=1)


def steps_up_to(simulator: Simulator, most: int) -> int:
    """The env's own steps, but no more than `most` unless their length is fixed."""
    steps = simulator.env.steps
    return steps if simulator.fixed_step else min(steps, most)


def coarse_grid(simulator: Simulator, steps: int) -> Tensor:
    """A grid for a quick look: of `steps`, or of more for a stiff system, up to the finest."""
    steps, most = steps_up_to(simulator, steps), steps_up_to(simulator, FINEST)
    while steps < most and not _is_faithful(simulator, steps):
        steps = min(2 * steps, most)
    return time_grid(simulator.env.horizon, steps)


@torch.no_grad()
def _is_faithful(simulator: Simulator, steps: int) -> bool:
    """Under the central action. The simulator's stream of noise is left where it was."""
    env, stream = simulator.env, simulator.generator.get_state()
    center = env.actions.center().to(simulator.like)

    def central(state: State) -> Tensor:
        return center.expand(len(state.t), -1)

    paths = simulator.rollout(central, simulator.start(PATHS), time_grid(env.horizon, steps))
    simulator.generator.set_state(stream)
    states = paths.states.at(slice(-1)).flatten()
    errors = stride_errors(simulator, central, states, env.horizon / steps)
    # Paths that blow up have a spread beside which only their last errors show.
    blown_up = errors[-PATHS:].mean(0).max() > 0.5 or not states.x.square().sum().isfinite()
    return not blown_up and bool(errors.mean(0).max() <= STRIDE_ERROR)
