"""Action values with several peaks in each component of the action."""

from functools import cached_property

import torch
from torch import Tensor

from ctrsq.models.base import ActionValues, Candidates, Contrasts
from ctrsq.models.scales import Scales
from ctrsq.rollout import State

OUTPUTS = 6  # for each component: two aims, three ranks and a curvature
SHARPNESS = 4.0  # ranks for each unit of output, so that a choice can turn on a small change
TIE = 1e-3  # the difference in q, in rate units, that one rank stands for near a tie
IDLE = 0.05  # the weight on a free branch's slope where the pinned one is far ahead
SLACK = 0.2  # units of action beyond a limit, from which an aim is hardly pushed further
DAMPING = 2.0  # an average slope moves an aim by at most 1/DAMPING units in an iteration
BEND = 0.03  # the weight on the curvature, which only sets the length of such a move
NARROW = 0.05  # units of action: the narrowest band around doing nothing that is easy to learn
SHORTEST = 2.0  # probes are from e^−SHORTEST of the size to all of it


class Branches(ActionValues):
    """In each component, q is the greatest of three branches. The components add up.

    Two are free: a level, less ½κ(a − y)² around an aim y of their own. The third is pinned to
    doing nothing, which is the held level or else 0. So the best action can jump, as it does under
    a fixed cost, at a threshold or between two basins. A branch's level is −TIE·sinh of how far its
    rank lies below the best, so that training spends most on close calls. Weights, which cannot
    move alone, have one branch.
    """

    def __init__(self, scales: Scales, state: State, outputs: Tensor) -> None:
        """`outputs` are [OUTPUTS, ..., m]."""
        super().__init__(scales, state)
        self.unit = scales.action_unit / scales.lever(state)
        first, second, rank, rival, pinned, self._bend = outputs
        # At first the second free branch lies a unit away, and the first one leads.
        moves = torch.stack([first, second + 1])
        self.aims = scales.action(state, scales.action_offset + scales.action_unit * moves)
        if self.actions.dimension < self.actions.size:
            rival, pinned = rival - 1e3 * self._tied, pinned - 1e3 * self._tied
        self.swapped = rival > rank + 0.5  # the second free branch leads the first
        self.aim = torch.where(self.swapped, self.aims[1], self.aims[0])
        self.anchor = scales.problem.held(state.x, torch.zeros_like(first))
        # Doing nothing is likelier the less there is to do, which makes a band easy to learn.
        pinned = pinned - 0.5 * torch.log1p(
            ((self.aim.detach() - self.anchor) / self.unit).abs() / NARROW
        )
        self.ranks = SHARPNESS * torch.stack([rank + 0.5, rival, pinned])
        resting = self.ranks[2] > torch.maximum(self.ranks[0], self.ranks[1])
        self.mode = self.project(torch.where(resting, self.anchor, self.aim))

    @cached_property
    def curvature(self) -> Tensor:
        """κ [..., m], within a factor of e⁶ of the usual one."""
        return self.scales.rate_unit() * torch.exp(6 * torch.tanh(self._bend / 3))

    @property
    def _tied(self) -> Tensor:
        return (
            torch.arange(self.actions.size, device=self.aims.device) >= self.actions.weights.start
        )

    def advantage(self, action: Tensor) -> Tensor:
        levels = self._level(self.ranks - self.ranks.amax(0))
        curvature, (first, second) = self.curvature, self.aims
        if self.actions.dimension < self.actions.size:  # or the projection would not be the peak
            common = curvature[..., self.actions.weights].mean(-1, keepdim=True)
            curvature = torch.where(self._tied, common, curvature)

        def free(level: Tensor, aim: Tensor) -> Tensor:
            further = (action - aim).square() - (self.project(aim) - aim).square()
            return level - curvature / 2 * further / self.unit**2

        pinned = torch.where(action == self.project(self.anchor), levels[2], -torch.inf)
        return free(levels[0], first).maximum(free(levels[1], second)).maximum(pinned).sum(-1)

    def trial(self, size: float, generator: torch.Generator) -> Candidates:
        """In one random component of each state [N]: the three peaks, a draw from the whole set,
        and a probe on each side of the leading free peak. The other components keep to the mode.
        """
        which, length = self.aim.new_empty(2, len(self.aim), 1).uniform_(generator=generator)
        component = (which * self.actions.size).long()
        chosen = component == torch.arange(self.actions.size, device=which.device)
        other = torch.where(self.swapped, self.aims[0], self.aims[1])
        lead = self.project(self.aim)
        rivals = torch.stack([lead, other, self.anchor, self.anywhere(generator)])
        rivals = self.project(torch.where(chosen, rivals, self.mode))
        step = chosen * size * torch.exp(-SHORTEST * length) * self.unit
        probes = self.project(rivals[0] + torch.stack([step, -step]))
        return Candidates(torch.cat([rivals, probes]), torch.cat([component, self.swapped], -1))

    def contrasts(self, trial: Candidates, rates: Tensor) -> Contrasts:
        """The leader's slope and curvature, each rival's level, and a pull on the spare branch."""
        component, swapped = trial.notes[:, :1], trial.notes[:, 1:] > 0
        lead, _, _, draw, up, down = trial.actions / self.unit
        of_lead, _, of_anchor, of_draw, of_up, of_down = rates

        def own(each: Tensor) -> Tensor:
            return each.gather(-1, component.expand(*each.shape[:-1], 1))[..., 0]

        aim, spare = torch.where(swapped, self.aims.flip(0), self.aims)
        free = own(torch.where(swapped, self.ranks[:2].flip(0), self.ranks[:2]))
        ranks = (torch.stack([free[1], own(self.ranks[2])]) - free[0]).clamp(-30, 30)
        curvature, astray = own(self.curvature), own(spare / self.unit - draw)
        with torch.no_grad():
            span = (up - down).norm(dim=-1).clamp(min=1e-9)
            direction, slope = (up - down) / span[:, None], (of_up - of_down) / span
            damped = curvature + DAMPING * slope.abs().mean()
        implied = damped * (direction * (aim / self.unit - (up + down) / 2)).sum(-1)

        with torch.no_grad():
            # The leader learns where it can win, unless it is only pushed further past a limit.
            nearby = torch.maximum(of_lead, torch.maximum(of_up, of_down))
            share = torch.sigmoid(-ranks[1]).clamp(min=IDLE).masked_fill(nearby > of_anchor, 1)
            beyond = (direction * (aim - self.project(aim)) / self.unit).sum(-1)
            outward = (beyond * (slope - implied).sign()).relu()
            on_slope = share * (span > 1e-6) / damped / (1 + (outward / SLACK) ** 2)

            even = (up + down - 2 * lead).norm(dim=-1) < 0.1 * (span - 1e-6)
            bend = (4 * (2 * of_lead - of_up - of_down) / span**2).clamp(-curvature, 5 * curvature)
            on_bend = BEND * share * even * slope.abs().mean() / curvature**2

            # A level matters as far as its rank may be on the wrong side.
            gaps = rates[1:3] - of_lead
            steepness = SHARPNESS * TIE * self.scales.rate_unit() * ranks.cosh()
            on_levels = torch.sigmoid(-gaps.sign() * ranks) / steepness

            # A draw that beats everything else is taken for a peak, where the slope is 0.
            won = (of_draw - torch.maximum(nearby, rates[1:3].amax(0))).relu()
            on_pull = won / damped**2 / (astray**2 + 0.01)
        return Contrasts(
            torch.stack([implied, curvature, damped * astray, *self._level(ranks)]),
            torch.stack([slope, bend, torch.zeros_like(won), *gaps]),
            torch.stack([on_slope, on_bend, on_pull, *on_levels]),
        )

    def displacement(self, noise: Tensor) -> Tensor:
        return self.actions.complete(noise) * self.unit

    def emphasis(self, action: Tensor, near: float) -> Tensor:
        distance = ((action - self.mode) / self.unit).square().mean(-1)
        return 1 / (self.curvature.detach().mean(-1) * (distance + near))

    def sample(self, heat: Tensor, generator: torch.Generator | None) -> Tensor:
        """Where no grid covers the actions, a Gaussian around the mode."""
        if self.actions.griddable:
            return super().sample(heat, generator)
        device = self.mode.device if generator is None else generator.device
        noise = torch.empty_like(self.mode, device=device).normal_(generator=generator)
        change = noise.to(self.mode) * self.unit * (heat[..., None] / self.curvature).sqrt()
        return self.project(self.mode + change)

    def _level(self, ranks: Tensor) -> Tensor:
        return TIE * self.scales.rate_unit() * ranks.clamp(min=-30).sinh()
