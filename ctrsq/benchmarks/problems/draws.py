"""Random problems with known optima. A seed fixes the problem, and its remainder the family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from ctrsq.benchmarks.problems.dice import Dice
from ctrsq.benchmarks.problems.disguise import Disguise
from ctrsq.benchmarks.problems.families import RandomCase, Solve, planar, regulator, rotated_sum
from ctrsq.benchmarks.problems.frictions import frictions
from ctrsq.benchmarks.problems.solution import Solved, Tables
from ctrsq.risk import Exponential, Linear, RiskMeasure
from ctrsq.rollout import Simulator

FAMILIES = (regulator, rotated_sum, planar, frictions)
MOST_PREMIUM = 2.0  # that risk may cost, in spreads of the outcome


class Draw(NamedTuple):
    description: str
    plain: Solved  # in units of order one
    disguise: Disguise  # how the learner meets it
    saved: dict[str, Any]  # plain data, with which `draw` need not solve it again


def family_of(seed: int) -> Callable[[Dice], RandomCase]:
    """Any twelve seeds in a row have three of each."""
    return frictions if seed % 4 == 3 else FAMILIES[seed % 3]


def draw(seed: int, saved: dict[str, Any] | None = None) -> Draw:
    dice, family = Dice(seed), family_of(seed)
    description, solve, risk = family(dice)
    aversion = 0.0 if risk or dice.chance() else dice.between(0.1, 0.5)
    tables: Tables = {}
    if saved:
        risk, tables = RiskMeasure.from_spec(saved["risk"]), saved["tables"]
    plain = (
        _averse(solve, aversion, tables)
        if aversion and not saved
        else solve(risk or Linear(), tables)
    )
    assert plain is not None
    states, actions = len(plain.env.x0), plain.env.actions.size
    rotated = family is rotated_sum
    basis = dice.rotation(states) if rotated else torch.eye(states, dtype=torch.float64)
    reach = 1000.0 if dice.chance() else 1.0
    units = dice.sizes(states, 1 / reach, reach)
    origin = units * dice.normals(states) * (dice.size(1, 30) if reach > 1 else 0.0)
    money, time = dice.size(1 / reach, reach), dice.size(reach**-0.5, reach**0.5)
    action_units = dice.sizes(actions, 1 / reach, reach)
    if family is frictions:
        action_units, origin[-1] = units[-1:], 0.0
    disguise = Disguise(origin, basis * units, action_units, money, time)
    saved = {"risk": plain.risk.spec(), "tables": tables}
    return Draw(description + ", extreme units" * (reach > 1), plain, disguise, saved)


def _averse(solve: Solve, aversion: float, tables: Tables) -> Solved:
    """Under exponential utility, with α·spread = `aversion` for the risk-neutral optimum's outcome.

    α is halved while the optimum turns on paths too rare for any sample to score. The sign of that
    is a premium far above the α·spread²/2 of a normal outcome.
    """
    neutral = solve(Linear(), {})
    assert neutral is not None
    simulator = Simulator(neutral.env, dtype=torch.float64)
    spread = float(simulator.outcomes(neutral.optimal_policy, simulator.start(256)).std())
    alpha, least = aversion / spread, neutral.solution.optimum - MOST_PREMIUM * spread
    while True:
        tables.clear()
        averse = solve(Exponential(float(f"{alpha:.2g}")), tables)
        if averse and averse.solution.optimum >= least:
            return averse
        alpha /= 2
