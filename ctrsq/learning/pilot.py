"""Trial episodes that find how large an action is, and a first one to start from."""

import math

import torch
from torch import Tensor

from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.models import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State, Totals

PATHS = 128  # for each trial action
RANGE = 25.0  # sizes from e^−25 to e^25 are searched
ROUNDS = 8  # of bisection, which leave the size known to a factor of e^(50/2⁸) ≈ 1.2
SHARES = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 1, 5 / 4)  # of a unit, tried for the first policy
WIDENINGS = 3  # doublings of the unit, at most, for actions that change sign
PIECES = 8  # of the horizon, over each of which a random action is held
MOST_GAINS = 24  # state size × action size, up to which a feedback is searched for


def constant_offset(scales: Scales, state: State, offset: Tensor) -> Tensor:
    return scales.problem.actions.project(scales.neutral_action + offset / scales.lever(state))


class ActionSearch:
    """Scores simple policies, all on the same noise."""

    def __init__(
        self, simulator: Simulator, risk: RiskMeasure, scales: Scales, times: Tensor
    ) -> None:
        self.simulator, self.risk, self.scales, self.times = simulator, risk, scales, times
        noise = simulator.noise(len(times) - 1, PATHS)
        if simulator.env.symmetric_noise:
            noise[:, PATHS // 2 :] = -noise[:, : PATHS // 2]
        self.noise = noise
        self.episodes = 0
        self.best_score, self.best_offset = -math.inf, scales.action_offset.clone()

    def run(self) -> None:
        """Set the action's unit, and a first policy that does better than the neutral action."""
        self._set_unit()
        if self._stabilise():
            self.best_score = -math.inf
            self._set_unit()
        scales, actions = self.scales, self.scales.problem.actions
        unit = scales.action_unit
        up, down = self._score(torch.cat([unit.diag(), -unit.diag()]) / 2)[0].view(2, -1)
        direction = unit * (up - down).nan_to_num().sign().to(unit)
        self._score(direction * unit.new_tensor(SHARES)[:, None])
        scales.action_offset.copy_(self.best_offset)
        scales.action_unit.div_(math.sqrt(actions.dimension))
        if not actions.bounded and actions.dimension == actions.size and not scales.problem.compact:
            self._balance(2 * self._score(0 * unit[None], scales.feedback[None])[0] - up - down)
            self._widen()

    def _balance(self, falls: Tensor) -> None:
        """Make a unit cost the same in each component, given what one costs now [m]."""
        if ((falls > 0) & falls.isfinite()).all():
            self.scales.action_unit.mul_((falls.log().mean().exp() / falls).sqrt().clamp(0.1, 10))

    def _widen(self) -> None:
        """Enlarge the unit to the size of random actions that cost half the outcome's spread.

        Where good actions change sign, a constant one does far more harm than one of their size.
        """
        scales, unit = self.scales, self.scales.action_unit
        factors = unit.new_tensor([0, *(2**power for power in range(WIDENINGS + 1))])
        normals = self.simulator.normals(PIECES, 1, PATHS, len(unit))
        wobbles = (factors[:, None, None] * unit * normals).flatten(1, 2)
        offsets = self.best_offset.expand(len(factors), -1)
        scores, spreads = self._score(offsets, scales.feedback[None], wobbles)
        fine = (scores >= scores[0] - spreads / 2).long().cumprod(0)
        unit.copy_(scales.within_limits(unit * factors[max(int(fine.sum()), 2) - 1]))

    def _score(
        self, offsets: Tensor, feedbacks: Tensor | None = None, wobbles: Tensor | None = None
    ) -> list[Tensor]:
        """Each trial's objective, or −∞ where it has none, and its outcomes' deviation.

        A trial is an offset [C, m] and, in place of the scales' own, a feedback [C, d, m].
        `wobbles` [pieces, C·paths, m] are added to the actions, each for an equal time.
        """
        scales, held = self.scales, offsets.repeat_interleave(PATHS, 0)
        state = self.simulator.start(len(held))
        env, neutral = self.simulator.env, torch.zeros_like(state.t, dtype=torch.float64)
        for step, (end, noise) in enumerate(zip(self.times[1:], self.noise, strict=True)):
            away = (state.x - scales.origin).unflatten(0, (len(offsets), PATHS))
            reaction = away @ (scales.feedback if feedbacks is None else feedbacks)
            wobble = 0 if wobbles is None else wobbles[step * len(wobbles) // len(self.noise)]
            action = constant_offset(scales, state, held + reaction.flatten(0, 1) + wobble)
            neutral += state.neutral_gain(env, action, end)
            state = self.simulator.step(state, action, end, noise.repeat(len(offsets), 1))
        self.episodes += len(held)
        self.last = state.x
        totals = Totals(state.payoff(env).double(), neutral).split(len(offsets))
        spreads = totals.spread().nan_to_num(0.0, 0.0)
        scores, spreads = ranks.average([totals.score(self.risk), spreads])
        if feedbacks is None and scores.max() > self.best_score:
            self.best_score = float(scores.max())
            self.best_offset = self._inside(offsets[scores.argmax()])
        return [scores, spreads]

    def _inside(self, offset: Tensor) -> Tensor:
        """The same action, without the part of the offset that the limits would cut off."""
        scales, start = self.scales, self.simulator.start(1)
        moved = constant_offset(scales, start, offset) - scales.neutral_action
        return offset if scales.problem.amounts else moved[0]

    def _set_unit(self) -> None:
        scales, actions = self.scales, self.scales.problem.actions
        unit = scales.within_limits(self._reach() / 2)
        unit = torch.where(unit.isfinite() & (unit > 0), unit, 1.0)
        scales.action_unit.copy_(actions.common_unit(unit))

    def _reach(self) -> Tensor:
        """How far each component [m] can move before the objective is clearly worse both ways."""
        axes = torch.ones_like(self.scales.neutral_action).diag()
        (base,), (base_spread,) = self._score(0 * axes[:1])
        low, high = torch.full_like(axes[0], -RANGE), torch.full_like(axes[0], RANGE)
        for _ in range(ROUNDS):
            middle = (low + high) / 2
            scores, spreads = self._score(torch.cat([axes, -axes]) * middle.exp())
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

    def _stabilise(self) -> bool:
        """Add gains, one at a time, while one does better and cuts the spread to a fraction.

        No constant action holds an unstable system, whose episodes would then set useless units.
        Where this finds no feedback, learning with replays starts the episodes late.
        """
        scales = self.scales
        entries, actions = scales.feedback.numel(), scales.problem.actions
        if entries > MOST_GAINS or actions.dimension < actions.size:
            return False
        for _ in range(2 * entries):
            (base,), (base_spread,) = self._score(self.best_offset[None], scales.feedback[None])
            (spread,) = ranks.average([self.last.std(0).nan_to_num(0.0, 0.0)])
            units = scales.action_unit / torch.where(spread > 0, spread, 1.0)[:, None]
            singles = units.flatten().diag().view(entries, *units.shape)
            sizes = 3.0 ** torch.arange(7).to(units)
            changes = torch.cat([sizes, -sizes])[:, None, None, None] * singles
            feedbacks = scales.feedback + changes.flatten(0, 1)
            scores, spreads = self._score(self.best_offset.expand(len(feedbacks), -1), feedbacks)
            best = scores.argmax()
            if not (scores[best] > base and spreads[best] < base_spread / 4):
                break
            scales.feedback.copy_(feedbacks[best])
        return bool(scales.feedback.any())
