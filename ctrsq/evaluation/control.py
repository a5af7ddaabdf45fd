"""The learned martingale as a control variate.

A step's surprise is the part of J(next) that its noise explains. It has mean zero whatever J is.
The better J is, the more of the noise in φ(Z − b) the surprises of an episode add up to.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.learning.quadrature import replay_rule
from ctrsq.models import ValueFunction
from ctrsq.rollout import Actor, Simulator, State, Totals

NUDGE = 0.01  # the share of a skewed noise at which J's slope along it is measured


class Control(NamedTuple):
    """Steps that also give their surprise, which is zero without a `value`.

    By default it is ½(J(next) − J(next under the mirrored noise)), at two evaluations for any
    number of noises. A skewed noise has no mirror image, so there it is J's slope times the noise.
    With `replayed` it is J(next) less its replay average, which costs more and leaves less noise.
    """

    value: ValueFunction | None
    budget: float = 0.0  # taken off a state's reward so far, to give its b₀
    replayed: bool = False

    def step(
        self, simulator: Simulator, state: State, action: Tensor, end: Tensor, noise: Tensor
    ) -> tuple[State, Tensor]:
        """Each row of `noise` serves an equal run of the states [B]."""
        draws, copies = len(noise), len(action) // len(noise)
        noise = noise.repeat_interleave(copies, 0)
        if self.value is None:
            return simulator.step(state, action, end, noise), torch.zeros_like(state.t)
        if self.replayed:
            moved = simulator.step(state, action, end, noise)
            rule = replay_rule(simulator, draws)
            noises, weights = (each.repeat_interleave(copies, 1) for each in rule)
            replays, weights = simulator.replay(state, action[None], end, noises, weights)
            surprise = self._at(moved) - (weights * self._at(replays)).sum((0, 1))
        else:
            scales = (1.0, -1.0) if simulator.env.symmetric_noise else (1.0, NUDGE, -NUDGE)
            each = simulator.step(state, action, end, torch.stack([s * noise for s in scales]))
            ahead, back = self._at(each.at(slice(-2, None)))
            moved, surprise = each.at(0), (ahead - back) / (2 * scales[-2])
        return moved, surprise.nan_to_num(0.0, 0.0, 0.0)

    def episodes(
        self,
        simulator: Simulator,
        actor: Actor,
        state: State,
        times: Tensor,
        draw: Callable[[], Tensor],
    ) -> tuple[Totals, Tensor]:
        """Each path's payoff and neutral reward, and the sum of its surprises, [B] in float64."""
        total, neutral = state.t.new_zeros(2, len(state.t), dtype=torch.float64)
        for end in times[1:].to(simulator.like):
            action = actor(state)
            neutral += state.neutral_gain(simulator.env, action, end)
            state, surprise = self.step(simulator, state, action, end, draw())
            total += surprise
        return Totals(state.payoff(simulator.env).double(), neutral), total

    def _at(self, state: State) -> Tensor:
        assert self.value is not None
        like = next(self.value.parameters(), state.t)
        shifted = state._replace(net_reward=state.net_reward - self.budget)
        value = self.value(shifted.map(lambda field: field.to(like))).value
        return value.to(state.t.device, torch.float64)
