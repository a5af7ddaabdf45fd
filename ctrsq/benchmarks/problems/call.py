"""A short call that is hedged at a cost, under exponential utility, and its exact solution."""

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ctrsq.benchmarks.problems.solution import Solution, Solved, Tables
from ctrsq.envs import Hedging
from ctrsq.risk import Exponential
from ctrsq.rollout import State

SPOT, SIGMA, COST, RISK = 100.0, 0.2, 0.005, Exponential(1.0)
REACH = 0.3  # of the grid, in the log of the price: over five deviations at maturity
LEAST, MOST = -0.2, 1.2  # positions on the grid


def env() -> Hedging:
    return Hedging("call", SPOT, SPOT, SIGMA, COST)


def solved() -> Solved:
    return Solved(env(), RISK, solve())


def solve(tables: Tables | None = None) -> Solution:
    """The gains so far factor out, which leaves a sure equivalent v(t, price, position).

    What a position is worth once it is held, w, is concave in it. So the best trade is to the
    nearest point of a band, whose edges maximise w ∓ cost·price·position.
    """
    problem, alpha = env(), RISK.alpha
    logs = torch.linspace(-REACH, REACH, 801, dtype=torch.float64)
    positions = torch.linspace(LEAST, MOST, 281, dtype=torch.float64)
    prices, variance = SPOT * logs.exp()[:, None], SIGMA**2 * problem.dt
    chances = (-((logs - logs[:, None] + variance / 2) ** 2) / (2 * variance)).softmax(1)
    chances = chances * (chances > 1e-60)  # denormal numbers would slow the products
    stake, fees = (prices - SPOT) * positions, COST * prices
    value = -(prices - SPOT).clamp(min=0).expand_as(stake)
    values, bands = {}, {}
    for step in reversed(range(problem.steps)):
        held = -(chances @ torch.exp(-alpha * (stake + value))).log() / alpha - stake
        bought, low = (held - fees * positions).max(1, keepdim=True)
        sold, high = (held + fees * positions).max(1, keepdim=True)
        value = torch.where(positions < positions[low], bought + fees * positions, held)
        value = torch.where(positions > positions[high], sold - fees * positions, value)
        values[step], bands[step] = value, (positions[low], positions[high])

    def read(table: Tensor, state: State) -> Tensor:
        across = 2 * (state.x[:, 1] - LEAST) / (MOST - LEAST) - 1
        down = (state.x[:, 0].log() - math.log(SPOT)) / REACH
        grid = torch.stack([across, down], 1)[None, None]
        return grid_sample(table[None, None], grid, "bilinear", "border", True).flatten()

    def expected_utility(step: int, state: State) -> Tensor:
        return RISK.utility(state.net_reward + state.x[:, 2] + read(values[step], state))

    def action(step: int, state: State) -> Tensor:
        return state.x[:, 1].clamp(*(read(edge, state) for edge in bands[step]))[:, None]

    optimum = float(read(values[0], State.start(prices.new_tensor([problem.x0]))))
    return Solution(optimum, optimum, expected_utility, action)
