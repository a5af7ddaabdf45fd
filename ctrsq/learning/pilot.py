"""Trial episodes that find a first action, and how large a change of action is."""

import torch
from torch import Tensor

from ctrsq.errors import CtrsqError
from ctrsq.learning import ranks
from ctrsq.models import Scales
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import Simulator, State, Totals

PATHS = 64  # for each trial
RANGE = 25.0  # sizes from e^−25 to e^25 are searched
ROUNDS = 7  # of bisection, which leave a size known to a factor of 1.5
SHARES = (0, 1 / 256, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1)  # of each limit
RANGE_UNITS = 2.0  # units of action, which stand in for a limit that is lacking
PIECES = 8  # of the horizon, over each of which a random action is held
ODDS = 0.2  # what random changes of a sensible size still gain, as a share of what they lose
ROOM = 2.0  # times that size is a unit, as a policy that reacts to the state can afford more


class Pilot:
    """Plays simple policies, all on the same noise."""

    def __init__(
        self, simulator: Simulator, risk: RiskMeasure, scales: Scales, times: Tensor
    ) -> None:
        self.simulator, self.risk, self.scales, self.times = simulator, risk, scales, times
        self.episodes = 0

    @torch.no_grad()
    def run(self) -> None:
        """Set the scales' first action and unit of action."""
        scales, actions = self.scales, self.scales.problem.actions
        self._stream = self.simulator.generator.get_state()
        limits = scales.action_unit.new_tensor([actions.low, actions.high])
        if not scales.problem.amounts:
            self._choose_first(limits.nan_to_num(0, 0, 0))
        self._set_unit()
        if not (scales.problem.amounts or actions.bounded):  # only now is there a range to try
            self._choose_first(
                limits.clamp(-RANGE_UNITS * scales.action_unit, RANGE_UNITS * scales.action_unit)
            )
            self._set_unit()

    def _choose_first(self, ends: Tensor) -> None:
        """The best of the present first action and some between 0 and each of `ends` [2, m]."""
        scales, actions = self.scales, self.scales.problem.actions
        shares = ends.new_tensor(SHARES)[:, None, None]
        tried = actions.project(actions.project(0 * ends).lerp(ends, shares).flatten(0, 1))
        moves = torch.cat(
            [scales.action_offset[None], (tried - scales.neutral_action).unique(dim=0)]
        )
        (scores,) = ranks.average([self._play(moves[None, :, None]).score(self.risk)])
        scales.action_offset.copy_(moves[scores.argmax()])

    def _set_unit(self) -> None:
        scales = self.scales
        scales.action_unit.copy_(
            scales.problem.actions.common_unit(scales.within_limits(self._sizes()))
        )

    def _sizes(self) -> Tensor:
        """For each component [m], the largest random change that often pays or hardly shows."""
        scales, actions = self.scales, self.scales.problem.actions
        base = self._play(scales.action_offset.view(1, 1, 1, -1))
        budget = self.risk.budget(base.outcomes.nan_to_num(0, 0, 0))

        def utilities(totals: Totals) -> Tensor:
            return self.risk.utility(totals.outcomes - budget) + totals.neutral

        wobble = self.simulator.normals(PIECES, 1, PATHS // 2, 1)
        wobble = torch.cat([wobble, -wobble], 2)
        top = scales.within_limits(scales.action_unit * torch.inf).log().clamp(max=RANGE)
        bottom = torch.where(top < RANGE, top - 16, -RANGE)
        low, high = bottom, top
        for _ in range(ROUNDS):
            middle = (low + high) / 2
            totals = self._play(scales.action_offset + wobble * middle.exp().diag()[:, None])
            lead = (utilities(totals) - utilities(base)).nan_to_num(-torch.inf)
            change = (torch.add(*totals) - torch.add(*base)).square().mean(-1) * actions.dimension
            won, lost, change, usual = ranks.average(
                [lead.relu().sum(-1), (-lead).relu().sum(-1), change, base.spread() ** 2]
            )
            fine = (won >= ODDS * lost) | (change <= usual)
            low, high = torch.where(fine, middle, low), torch.where(fine, high, middle)
        if (high == RANGE).any():
            self._refuse_if_unbounded(base, low.exp().diag()[high == RANGE])
        factors = torch.full_like(high, ROOM)
        factors[actions.weights] = actions.dimension**-0.5  # as weights all move at once
        # Where the search ran off an end, the problem has no size of its own but its limits.
        lost = (high < bottom + 3) | (high > RANGE - 3)
        return torch.where(lost, torch.where(top < RANGE, top.exp(), 1.0), high.exp() * factors)

    def _refuse_if_unbounded(self, base: Totals, moves: Tensor) -> None:
        score = base.score(self.risk)
        scores = self._play(torch.cat([moves, -moves])[None, :, None]).score(self.risk)
        (lead,) = ranks.average([(scores - score).max() - 1e6 * (score.abs() + base.spread())])
        if lead > 0:
            raise CtrsqError(
                f"{self.risk!r} has no optimum here: the objective keeps rising with the size of "
                "the action. Limit the actions (for a portfolio, set env.min_weight), or choose a "
                "measure that is more averse to risk."
            )

    def _play(self, moves: Tensor) -> Totals:
        """Totals [trials, PATHS], under `moves` [pieces, trials, PATHS or 1, m]."""
        simulator, trials = self.simulator, moves.shape[1]
        moves = moves.expand(-1, -1, PATHS, -1).flatten(1, 2)
        pieces = iter(range(0, len(self.times) * len(moves), len(moves)))

        def actor(state: State) -> Tensor:
            move = moves[next(pieces) // (len(self.times) - 1)]
            return simulator.env.actions.project(self.scales.action(state, move))

        simulator.generator.set_state(self._stream)
        self.episodes += trials * PATHS
        start = simulator.start(trials * PATHS)
        return simulator.totals(actor, start, self.times, copies=trials).split(trials)
