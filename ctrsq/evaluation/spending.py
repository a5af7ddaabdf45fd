"""A retiree's paths in plain terms, and the 4% rule to set beside them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctrsq.envs import Retirement
from ctrsq.envs.constant import Constant
from ctrsq.envs.retirement.limits import year_of
from ctrsq.references.numerics.mixes import efficient_mixes, yearly_growth
from ctrsq.risk import CVaR
from ctrsq.rollout import Actor, Simulator, State, Totals

PATHS = 40_000
RULE, RULE_SHARE = "four_percent_rule", 0.04
WORST = CVaR(0.05)
_RULE_PATHS, _RULE_MIXES = 4096, 15
_STREAM = 0x9E75  # mixed into the seed, so that no path was seen in training


class Lifetimes(NamedTuple):
    """What happens on each of B paths, in float64."""

    wealth: Tensor  # [steps + 1, B]: before each year's inflow and withdrawal, and at the end
    withdrawals: Tensor  # [years + 1, B], without the years of saving

    @staticmethod
    @torch.no_grad()
    def of(env: Retirement, actor: Actor, seed: int, paths: int = PATHS) -> "Lifetimes":
        """One seed gives every actor the same markets."""
        simulator = Simulator(env, seed ^ _STREAM, dtype=torch.float64)
        states, actions = simulator.rollout(actor, simulator.start(paths))
        return Lifetimes(states.x[..., 0], actions[env.saving_years :, :, 0])

    def totals(self, env: Retirement) -> Totals:
        return Totals(env.kappa * self.wealth[-1], self.withdrawals.sum(0))

    def ruined(self, env: Retirement) -> Tensor:
        """[steps, B]: whether a withdrawal has left a debt by each year, beyond rounding."""
        return (self.wealth[1:] < -1e-6 * max(env.limits.ceiling)).cumsum(0) > 0

    def figures(self, env: Retirement) -> dict[str, Any]:
        endings, ceiling = self.wealth[-1], max(env.limits.ceiling)
        spent, ruined = self.withdrawals.mean(0), self.ruined(env)[-1].double()
        at_floor = self.withdrawals <= env.limits.floor[-1] + 0.01 * ceiling
        return {
            "mean_withdrawal": float(spent.mean()),
            "mean_withdrawal_se": _error(spent),
            "share_of_years_at_floor": float(at_floor.double().mean()),
            "chance_of_running_out": float(ruined.mean()),
            "chance_of_running_out_se": _error(ruined),
            "median_ending": float(endings.median()),
            "worst_endings": float(WORST.score(endings)),
            "worst_endings_se": _error(WORST.influence(endings)),
        }


class FourPercentRule:
    """Spends any income and 4% of the wealth at retirement, within the env's limits, in one mix.

    It remembers that wealth, so it must be shown each batch of paths year by year.
    """

    def __init__(self, env: Retirement, mix: Tensor) -> None:
        self.env, self.mix, self._income = env, Constant(mix), Constant(env.limits.inflow)
        self._amount = torch.empty(0)

    def __call__(self, state: State) -> Tensor:
        env, (t, x, _, _) = self.env, state
        year = year_of(t, env.steps)
        if year[0] <= env.saving_years:
            self._amount = RULE_SHARE * x[:, 0]
        withdrawal = self._amount + self._income.like(x)[year]
        action = torch.cat([withdrawal[:, None], self.mix.like(x).expand(len(x), -1)], 1)
        return env.limits.clamp(action, x, env.actions, t)


def four_percent_rule(env: Retirement, seed: int) -> FourPercentRule:
    """With the efficient mix that runs out least often, and among equals has the best tail."""

    def score(rule: FourPercentRule) -> tuple[float, float]:
        figures = Lifetimes.of(env, rule, seed + 1, _RULE_PATHS).figures(env)
        return -figures["chance_of_running_out"], figures["worst_endings"]

    mixes = efficient_mixes(env.actions.mix, *yearly_growth(env), _RULE_MIXES)
    return max((FourPercentRule(env, mix) for mix in mixes), key=score)


def _error(terms: Tensor) -> float:
    return float(terms.std()) / math.sqrt(len(terms))
