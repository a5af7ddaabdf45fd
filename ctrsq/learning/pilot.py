"""Trial episodes that find how large an action is, and a first one to start from."""

import math

import torch
from torch import Tensor

from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.models import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State

PATHS = 128  # for each trial action
RANGE = 25.0  # sizes from e^−25 to e^25 are searched
ROUNDS = 8


def constant_offset(scales: Scales, state: State, offset: Tensor) -> Tensor:
    return scales.problem.actions.project(scales.neutral_action + offset / scales.lever(state))


class ActionSearch:
    """Scores actions that are held for a whole episode, all on the same noise."""

    def __init__(
        self, simulator: Simulator, risk: RiskMeasure, scales: Scales, times: Tensor
    ) -> None:
        self.simulator, self.risk, self.scales, self.times = simulator, risk, scales, times
        noise = simulator.noise(len(times) - 1, PATHS)
        if simulator.env.symmetric_noise:
            noise[:, PATHS // 2 :] = -noise[:, : PATHS // 2]
        self.noise = noise
        self.episodes = 0

    def outcomes(self, offsets: Tensor) -> Tensor:
        """[C, PATHS], for offsets [C, m] from the neutral action."""
        held = offsets.repeat_interleave(PATHS, 0)
        state = self.simulator.start(len(held))
        for end, noise in zip(self.times[1:], self.noise, strict=True):
            action = constant_offset(self.scales, state, held)
            state = self.simulator.step(state, action, end, noise.repeat(len(offsets), 1))
        self.episodes += len(held)
        return state.payoff(self.simulator.env).double().view(len(offsets), PATHS)

    def score(self, offsets: Tensor) -> list[Tensor]:
        """Each offset's objective, or −∞ where it has none, and its outcomes' deviation."""
        outcomes = self.outcomes(offsets)
        valid = outcomes.isfinite() & (outcomes > 0 if self.risk.positive else True)
        scores = self.risk.score(torch.where(valid, outcomes, 1.0))
        scores = torch.where(valid.all(-1) & scores.isfinite(), scores, -torch.inf)
        return ranks.average([scores, outcomes.std(-1).nan_to_num(0.0, 0.0)])

    def reach(self) -> Tensor:
        """How far each component [m] can move before the objective is clearly worse both ways."""
        axes = torch.ones_like(self.scales.neutral_action).diag()
        (base,), (base_spread,) = self.score(0 * axes[:1])
        low, high = torch.full_like(axes[0], -RANGE), torch.full_like(axes[0], RANGE)
        for _ in range(ROUNDS):
            middle = (low + high) / 2
            scores, spreads = self.score(torch.cat([axes, -axes]) * middle.exp())
            tolerance = 0.25 * torch.maximum(spreads, base_spread)
            fine = ((scores >= base - tolerance) & scores.isfinite()).view(2, -1).any(0)
            low, high = torch.where(fine, middle, low), torch.where(fine, high, middle)
        if (high == RANGE).any() and (scores - base > 1e6 * (base.abs() + base_spread)).any():
            raise CtrsqError(
                f"{self.risk!r} has no optimum here: the objective keeps rising with the size of "
                "the action. Limit the actions (for a portfolio, set env.min_weight), or choose a "
                "measure that is more averse to risk."
            )
        # Where the search ran off either end, the problem has no size of its own.
        return torch.where((low < 3 - RANGE) | (high == RANGE), torch.inf, low.exp())

    def run(self) -> None:
        """Set the action's unit, and an offset that does better than the neutral action."""
        scales, actions = self.scales, self.scales.problem.actions
        like = scales.neutral_action
        half_width = (like.new_tensor(actions.high) - like.new_tensor(actions.low)) / 2
        unit = self.reach() / 2
        if not scales.problem.amounts:
            unit = torch.minimum(unit, half_width)
        unit = unit.nan_to_num(posinf=1.0)
        if actions.dimension < actions.size:  # tied components must share a unit
            unit = unit.median().expand_as(unit)
        up, down = self.score(torch.cat([unit.diag(), -unit.diag()]) / 2)[0].view(2, -1)
        direction = unit * (up - down).nan_to_num().sign().to(unit)
        offsets = (
            direction * like.new_tensor([0, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1, 5 / 4])[:, None]
        )
        scales.action_offset.copy_(offsets[self.score(offsets)[0].argmax()])
        scales.action_unit.copy_(unit / math.sqrt(actions.dimension))
