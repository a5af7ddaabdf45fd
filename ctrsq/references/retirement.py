"""A retiree's optimum, by backward induction over wealth.

For a fixed budget b the aim is an expectation, E[Σq + φ(κW − b)]. Wealth lies on a geometric grid
on each side of zero, where a year's expectation under one mix is a convolution. Each year takes the
best mix, and then the best withdrawal. The budget is searched outside.

Two holdings have all their mixes searched. More are held to the mean-variance efficient ones, so
the value is then only a bound. It is extrapolated from grids of two sizes, whose error falls
with the square of their spacing. A sure ending keeps a kink that the grid blurs by more than that,
so where the two grids differ much, the value is only a bound as well.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctrsq.envs import Env, Retirement
from ctrsq.envs.constant import Constant
from ctrsq.envs.retirement.limits import year_of
from ctrsq.references.base import Reference, behaves_as
from ctrsq.references.numerics.mixes import efficient_mixes, yearly_growth
from ctrsq.risk import RiskMeasure
from ctrsq.rollout import State

NODES, MIXES, WITHDRAWALS = 4096, 41, 26
SMALLEST, LARGEST = 1e-4, 300.0  # wealth on the grid, as a multiple of all that is paid in or out
# Changes in the value on a quarter of the nodes, as shares of the largest sum of withdrawals.
SHARP, MOST_BLUR = 0.03, 0.5


class YearlyTables(NamedTuple):
    value: float
    withdrawals: np.ndarray  # [years, nodes], by wealth
    choices: np.ndarray  # [years, nodes], the index of the mix, by what is left to invest


def solve(env: Env, risk: RiskMeasure) -> Reference | None:
    if not behaves_as(env, Retirement) or env.discount or not risk.has_budget:
        return None
    growth, chances = yearly_growth(env)
    mixes = efficient_mixes(env.actions.mix, growth, chances, MIXES)
    rough, coarse, fine = (
        Grid(env, risk, growth, chances, mixes[::step], NODES // factor)
        for step, factor in ((4, 4), (2, 2), (1, 1))
    )
    with np.errstate(all="ignore"):
        budget = _best_budget(rough, coarse)
        solution = fine.solve(budget)
        change = solution.value - coarse.solve(budget).value
        blur = abs(solution.value - rough.solve(budget).value) / sum(env.limits.ceiling)
    several = len(env.holdings) > 2
    if not blur <= MOST_BLUR:  # as under a utility that is too steep
        return None
    method = "backward induction" + " over mean-variance efficient mixes" * several
    policy, bound = _Policy(fine, solution, mixes), several or blur > SHARP
    return Reference(solution.value + change / 3, budget, policy, method, bound, abs(change) / 3)


class Grid:
    """Nodes that rise from the largest debt to the largest wealth, and a year's step over them."""

    def __init__(
        self,
        env: Retirement,
        risk: RiskMeasure,
        growth: Tensor,
        chances: Tensor,
        mixes: Tensor,
        nodes: int,
    ) -> None:
        self.env, self.risk, limits = env, risk, env.limits
        self.size = max(env.x0[0] + sum(limits.inflow), sum(limits.floor))
        self.step = math.log(LARGEST / SMALLEST) / (nodes - 1)
        self.positive = self.size * SMALLEST * np.exp(self.step * np.arange(nodes))
        self.wealth = np.concatenate([-self.positive[::-1], self.positive])
        self.margin = nodes // 4  # the nodes that a year may move wealth by, at most
        owned = (growth @ mixes.T).T * (1 - env.fee)
        self.owned = np.stack([self._kernel(each, chances) for each in owned])
        self.owed = self._kernel(growth[:, -1] * math.exp(env.debt_spread), chances)

    def solve(self, budget: float) -> YearlyTables:
        env, wealth, nodes = self.env, self.wealth, len(self.positive)
        later = self.risk.utility(torch.from_numpy(env.kappa * wealth - budget)).numpy()
        withdrawals, choices = np.zeros((2, env.steps, 2 * nodes))
        for year in reversed(range(env.steps)):
            if year < env.steps - 1:
                each, owed = self.expected(later)
                # Where wealth is ample or lost the mix hardly matters, and the safest is taken.
                choices[year, nodes:] = (each >= each.max(0) - 1e-9 * self.size).argmax(0)
                later = np.concatenate([owed, each.max(0)])
            floor, ceiling = env.limits.floor[year], env.limits.ceiling[year]
            means = wealth + env.limits.inflow[year]
            tried = np.linspace(floor, means.clip(floor, ceiling), WITHDRAWALS)
            worth = tried + np.interp(means - tried, wealth, later)
            withdrawals[year] = np.take_along_axis(tried, worth.argmax(0)[None], 0)[0]
            later = worth.max(0)
        value = budget + float(np.interp(env.x0[0], wealth, later))
        return YearlyTables(value, withdrawals, choices.astype(int))

    def expected(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A year before `values`: at each wealth under each mix, and at each debt."""
        nodes = len(self.positive)
        owed = self._convolved(values[:nodes][::-1], self.owed)[::-1]
        return self._convolved(values[nodes:], self.owned), owed

    def _convolved(self, values: np.ndarray, kernels: np.ndarray) -> np.ndarray:
        """Beyond the grid, values stay as at its ends."""
        padded = np.pad(values, self.margin, mode="edge")
        result = np.fft.irfft(np.fft.rfft(padded) * kernels, len(padded))
        return result[..., : len(values)]

    def _kernel(self, growth: Tensor, chances: Tensor) -> np.ndarray:
        """The transform of the chances of each move, split between nodes so as to keep the mean."""
        most = self.step * (self.margin - 1)
        logs, mass = growth.log().clamp(-most, most).numpy(), chances.numpy()
        below = np.floor(logs / self.step)
        above = np.expm1(logs - below * self.step) / math.expm1(self.step)
        index, length = below.astype(int) + self.margin, len(self.positive) + 2 * self.margin
        lower = np.bincount(index, mass * (1 - above), length)
        return np.fft.rfft(lower + np.bincount(index + 1, mass * above, length)).conj()


def _best_budget(rough: Grid, finer: Grid) -> float:
    """The value need not be concave in the budget, so a wide scan comes first."""
    from scipy import optimize

    def loss(budget: float, grid: Grid) -> float:
        return -np.nan_to_num(grid.solve(budget).value, nan=-np.inf)

    unit = rough.env.kappa * rough.size
    budgets = unit / 4 * np.sinh(np.linspace(-2.5, 5, 16))
    best = int(np.argmin([loss(each, rough) for each in budgets]).clip(1, len(budgets) - 2))
    around = budgets[best - 1], budgets[best + 1]
    return float(optimize.fminbound(loss, *around, (finer,), xtol=1e-3 * unit))


class _Policy:
    """Acts as at the nearest node."""

    def __init__(self, grid: Grid, solution: YearlyTables, mixes: Tensor) -> None:
        self.env = grid.env
        self.edges = Constant((grid.wealth[1:] + grid.wealth[:-1]) / 2)
        self.withdrawals, self.choices = Constant(solution.withdrawals), Constant(solution.choices)
        self.mixes = Constant(mixes)

    def __call__(self, state: State) -> Tensor:
        env, (t, x, _, _) = self.env, state
        year, edges = year_of(t, env.steps), self.edges.like(x)
        withdrawal = self.withdrawals.like(x)[year[:, None], torch.bucketize(x.contiguous(), edges)]
        node = torch.bucketize(env.invested(t, x, withdrawal), edges)
        mix = self.mixes.like(x)[self.choices.like(x)[year, node].long()]
        return env.limits.clamp(torch.cat([withdrawal, mix], 1), x, env.actions, t)
