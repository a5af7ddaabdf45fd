"""Finding states that only add to the outcome, such as cash or the gains so far."""

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.learning.replay.paths import Trail
from ctrsq.rollout import Simulator, State

MOST_STATES = 16  # each costs a trial; among more, one state less would hardly help
TRIALS = 2048  # steps
SHIFTS = 30.0  # spreads, by which a state is moved at most


def additive_states(simulator: Simulator, trail: Trail, spread: Tensor) -> Tensor:
    """For each state [d], what one more of it adds to the outcome if it does nothing else, or 0.

    Such a state is the reward so far under another name. It is moved before steps of the trail,
    which are replayed on common noise, and must come out moved by as much with all else the same.
    """
    env, generator, size = simulator.env, simulator.generator, trail.states.x.shape[-1]
    if not 1 < size <= MOST_STATES or env.discount or env.schema.limits:
        return torch.zeros_like(spread[:size])
    some = slice(None, None, trail.states.t.numel() // TRIALS | 1)
    states = trail.states.at(slice(-1)).flatten().at(some)
    actions, ends = trail.actions.flatten(0, 1)[None, some], trail.states.t[1:].flatten()[some]
    noises, seed = simulator.diffusion_noise(1, len(ends)), generator.get_state()
    shifts = SHIFTS * torch.linspace(1, -1, len(ends)).to(noises) ** 3
    tolerance = 1000 * torch.finfo(noises.dtype).eps

    def replay(start: State) -> tuple[State, Tensor, Tensor]:
        generator.set_state(seed)
        after, weights = simulator.replay(start, actions, ends, noises, torch.ones_like(ends[None]))
        return after, weights, start.neutral_gain(env, actions, ends)

    def close(one: Tensor, other: Tensor, scale: Tensor) -> bool:
        return bool(((one - other).abs() <= tolerance * (scale + other.abs())).all())

    (plain, chances, neutral), payoff = replay(states), states.payoff(env)
    worths = torch.full_like(spread[:size], torch.nan)
    for index, axis in enumerate(spread[:size].diag()):
        moved = states._replace(x=states.x + shifts[:, None] * axis)
        try:
            (after, weights, earned), gain = replay(moved), moved.payoff(env) - payoff
        except Exception:  # an env may refuse a state that it cannot reach, so that state matters
            continue
        worth = (gain * shifts).sum() / shifts.square().sum()
        if (
            after.net_reward.equal(plain.net_reward)
            and earned.equal(neutral)
            and weights.equal(chances)
            and close(after.x, plain.x + shifts[:, None] * axis, spread[:size])
            and close(gain, worth * shifts, payoff.abs() + worth.abs())
        ):
            worths[index] = worth / axis[index]
    return ranks.average([worths])[0].nan_to_num(0.0)
