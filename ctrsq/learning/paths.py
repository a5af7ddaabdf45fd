"""The paths whose states an iteration learns at."""

from typing import NamedTuple

import torch
from torch import Tensor

from ctrsq.rollout import State, Totals


class Episodes(NamedTuple):
    """B paths of K steps. One that starts late, or ends early, has steps of no length."""

    states: State  # [K + 1, B]
    actions: Tensor  # [K, B, m]
    wild: Tensor  # [K, B], where a plan of the path's own overruled the policy
    neutral: Tensor  # [K, B], each step's neutral reward
    ends: State  # [B], where each episode stopped
    usual: State  # [N], a fair sample of where the policy goes
    totals: Totals  # of a fair sample of the policy's episodes

    @property
    def before(self) -> State:
        """[K, B], where each step began."""
        return self.states.at(slice(-1))

    @property
    def taken(self) -> Tensor:
        """[K, B], which steps have a length and a finite start."""
        return real_steps(self.states)


def real_steps(states: State) -> Tensor:
    return (states.t.diff(dim=0) > 0) & (states.x.sum(-1) + states.net_reward)[:-1].isfinite()


def look_ahead(delta: Tensor, decay: Tensor) -> Tensor:
    """Gₖ = δₖ + decayₖ·Gₖ₊₁ [K, B], so that Σₖ Gₖ·∂Jₖ/∂θ is the sum of δ against a trace of ξ."""
    sums = [delta[-1]]
    for step, factor in zip(delta[:-1].flip(0), decay[:-1].flip(0), strict=True):
        sums.append(torch.addcmul(step, factor, sums[-1]))
    return torch.stack(sums[::-1])
