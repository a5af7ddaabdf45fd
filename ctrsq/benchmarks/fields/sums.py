"""Independent problems joined into one, whose states are seen through a rotation."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ctrsq.benchmarks.fields.problem import FieldProblem
from ctrsq.benchmarks.fields.scoring import step
from ctrsq.envs import Box, Env
from ctrsq.risk import Exponential, Linear


class RotatedSum(Env):
    """Each part has one state, one action and one noise, and all keep the first one's clock."""

    def __init__(self, parts: list[Env]) -> None:
        self.parts, first, count = parts, parts[0], len(parts)
        self.turn = np.linalg.qr(np.random.default_rng(3).standard_normal((count, count)))[0]
        x0 = (self.turn @ [part.x0[0] for part in parts]).tolist()
        box = Box([p.actions.low[0] for p in parts], [p.actions.high[0] for p in parts])
        super().__init__(x0, first.horizon, first.steps, first.discount, actions=box, noises=count)

    def apart(self, x: Tensor, *others: Tensor) -> Iterator[tuple]:
        """Each part, with its own state and its column of each of the others."""
        columns = (each.split(1, 1) for each in (x @ x.new_tensor(self.turn), *others))
        return zip(self.parts, *columns, strict=True)

    def next_state(self, t: Tensor, x: Tensor, a: Tensor, dt: Tensor, z: Tensor) -> Tensor:
        after = [step(part, t, *own) for part, *own in self.apart(x, a, z)]
        return torch.cat(after, 1) @ x.new_tensor(self.turn.T)

    def reward(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return torch.stack([part.reward(t, *own) for part, *own in self.apart(x, a)]).sum(0)

    def terminal_reward(self, x: Tensor) -> Tensor:
        return torch.stack([part.terminal_reward(own) for part, own in self.apart(x)]).sum(0)


def rotated(risk: Linear | Exponential, *parts: FieldProblem) -> FieldProblem:
    """These two measures add up over independent outcomes, so the parts' optima do too."""
    own = [replace(part, risk=risk, earned=None) for part in parts]
    return FieldProblem(lambda: RotatedSum([part.env() for part in parts]), risk, parts=own)
