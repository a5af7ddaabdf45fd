"""The logging policy, as far as its actions show it."""

import torch
from torch import Tensor

from ctrsq.envs import Env
from ctrsq.envs.constant import Constant
from ctrsq.logs.fit.network import train_network
from ctrsq.logs.fit.regression import BayesianRegression, regress, tabulate
from ctrsq.logs.fit.rows import Rows
from ctrsq.logs.fit.terms import Terms
from ctrsq.models import Scales
from ctrsq.rollout import State

MOST_ROWS = 50_000
LEAST_DEVIATION = 0.01  # as a share of the actions' own size
PLAIN = ("constant", "linear", "time")  # the terms by which a state's leverage is measured
MOST_LEVERAGE = 10.0  # as a multiple of the log's mean


class Behaviour:
    """Each free component's mean in a state, and its standard deviation around that.

    Where the learner works with amounts, so does this.
    """

    @torch.no_grad()
    def __init__(self, env: Env, rows: Rows, episode: Tensor, amounts: bool) -> None:
        some = rows.sample(MOST_ROWS)
        rows, self.actions = rows.at(some), env.actions
        moves = (rows.a - env.actions.center()) * (rows.x[:, :1] if amounts else 1)
        moves, ones = moves[:, : env.actions.dimension], torch.ones_like(rows.t)

        def fit(terms: Terms) -> list[BayesianRegression]:
            return [regress(terms, terms.groups, rows, move, ones) for move in moves.T]

        terms = Terms(env, rows, with_actions=False)
        fits = fit(terms)
        self.terms = train_network(terms, rows, episode[some], fits)
        fits = fits if self.terms is terms else fit(self.terms)
        self.groups, self.table = tabulate(self.terms, [each.best.mean for each in fits])
        deviations = torch.stack([each.residuals.square().mean().sqrt() for each in fits])
        size = moves.square().mean(0).sqrt()
        self.deviations = Constant(deviations.maximum(LEAST_DEVIATION * size.where(size > 0, 1.0)))
        plain = self.terms(rows, PLAIN)
        sizes, directions = torch.linalg.eigh(plain.T @ plain / len(plain))
        self.whitening = Constant(directions / (sizes.clamp(min=1e-4) * len(sizes)).sqrt())

    def usual(self, scales: Scales, state: State) -> Tensor:
        """The mean action [N, m] in the states [N]."""
        terms = self.terms(_rows(state), self.groups)
        moves = self.actions.complete(terms @ self.table.like(terms))
        action = scales.neutral_action + moves / scales.lever(state)
        return scales.problem.project(action, state.x, state.t)

    def distance(self, scales: Scales, state: State, actions: Tensor) -> Tensor:
        """The mean square [..., N] of how many deviations `actions` [..., N, m] are from that.

        It fades in states of high leverage, where the logging policy is only a guess.
        """
        plain = self.terms(_rows(state), PLAIN)
        leverage = (plain @ self.whitening.like(plain)).square().sum(1)
        away = (actions - self.usual(scales, state)) * scales.lever(state)
        away = away[..., : self.actions.dimension] / self.deviations.like(away)
        return away.square().mean(-1) / (1 + (leverage / MOST_LEVERAGE) ** 2)


def _rows(state: State) -> Rows:
    return Rows.before(state.t, state.x, state.x[:, :0], 1.0)


def set_action_units(scales: Scales, states: State, actions: Tensor) -> None:
    """The median of the logged `actions` [N, m] is the first policy, and their spread a unit."""
    some = slice(None, None, len(actions) // 100_000 | 1)
    moves = (actions[some] - scales.neutral_action) * scales.lever(states.at(some))
    center = moves.median(0).values
    unit = scales.problem.actions.common_unit(1.25 * (moves - center).abs().mean(0))
    scales.action_offset.copy_(center)
    scales.action_unit.copy_(torch.where(unit > 0, unit, 1.0))
