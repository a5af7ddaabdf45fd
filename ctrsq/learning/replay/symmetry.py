"""Finding states that only add to the outcome, such as cash or the gains so far."""

import torch
from torch import Tensor

from ctrsq.learning import ranks
from ctrsq.rollout import Simulator, State

MOST_STATES = 16  # each costs a trial; among more, one state less would hardly help
SHIFTS = 30.0  # spreads, by which a state is moved at most


def additive_states(
    simulator: Simulator, states: State, actions: Tensor, ends: Tensor, spread: Tensor
) -> Tensor:
    """For each state, what one more of it adds to the outcome, if it does nothing else; or else 0.

    Such a state is the reward so far under another name. It is moved in each of the trial steps
    from `states` [K, B], on common noise, and must come out moved by as much, with all else the same.
    """
    env, size = simulator.env, states.x.shape[-1]
    some = slice(None, None, ends.numel() // 2048 | 1)
    states, actions, ends = (
        states.flatten().at(some),
        actions.flatten(0, 1)[some],
        ends.flatten()[some],
    )
    if not 1 < size <= MOST_STATES or env.discount or env.schema.limits:
        return torch.zeros_like(spread[:size])
    noise = simulator.noise(len(ends))
    plain, payoff = simulator.step(states, actions, ends, noise), states.payoff(env)
    tolerance = 1000 * torch.finfo(noise.dtype).eps
    shifts = SHIFTS * torch.linspace(-1, 1, len(ends) // 2 * 2 + 2).to(noise)[: len(ends)] ** 3

    def close(one: Tensor, other: Tensor, scale: Tensor) -> Tensor:
        return ((one - other).abs() <= tolerance * (scale + other.abs())).all()

    worths = []
    for axis in spread[:size].diag():
        shift = shifts[:, None] * axis
        moved = states._replace(x=states.x + shift)
        after, gain = simulator.step(moved, actions, ends, noise), moved.payoff(env) - payoff
        worth = (gain * shifts).sum() / shifts.square().sum()
        same = (
            close(after.x, plain.x + shift, spread[:size])
            & after.net_reward.eq(plain.net_reward).all()
            & close(gain, worth * shifts, payoff.abs() + worth.abs())
        )
        worths.append(torch.where(same, worth / axis.sum(), torch.nan))
    (agreed,) = ranks.average([torch.stack(worths)])
    return agreed.nan_to_num(0.0)
