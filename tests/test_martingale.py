"""The martingale test's level, power and effect size."""

import pytest
import torch

import ctrsq
from ctrsq import Linear, MarketMaking
from ctrsq.evaluation import martingale
from ctrsq.learning import Learner
from ctrsq.learning.transitions import Transitions
from ctrsq.paper.identification import NAMES, functions, optimum
from ctrsq.rollout import Simulator

ENV = ctrsq.Portfolio(steps=100)
BUDGET = 1.713238


def solution(**changes):
    shift = torch.tensor([changes.get(name, 0.0) for name in NAMES])
    value, q = functions(ENV, ctrsq.MeanVariance(), optimum(ENV) + shift)
    q.scales.action_unit.fill_(6.0)
    q.scales.center[:2] = torch.tensor([1.3, -BUDGET])
    return value, q


def test_it_keeps_its_level_at_the_exact_solution():
    (value, q), simulator = solution(), Simulator(ENV, dtype=torch.float64)

    def explorer(state):
        return q(state).probe(0.5, simulator.generator)

    with torch.no_grad():
        steps = Transitions.observed(*simulator.rollout(explorer, simulator.start(10_000, BUDGET)))
    p_values = torch.tensor(
        [martingale.check_on(value, q, part).p_value for part in steps.split(100)]
    )
    assert (p_values < 0.05).sum() <= 11  # of 100, which a true 5% exceeds once in 200
    assert 0.4 < p_values.mean() < 0.6


@pytest.mark.parametrize("changes", [{"P_x": 0.3}, {"a1": 3.0}, {"sv": 0.03}], ids=str)
def test_it_catches_a_perturbed_solution(changes):
    assert martingale.check_on_fresh_paths(ENV, *solution(**changes), BUDGET).p_value < 0.001


def test_the_drift_is_small_at_the_solution_and_grows_with_the_error():
    exact, near, far = (
        martingale.check_on_fresh_paths(ENV, *solution(P_x=error), BUDGET, paths=500)
        for error in (0.0, 0.05, 0.1)
    )
    assert exact.conditions == 18 and exact.drift < near.drift / 5
    assert far.drift == pytest.approx(2 * near.drift, rel=0.25)


def test_with_jumps_the_drift_is_what_the_increments_add_up_to():
    """An untrained J ignores the fills to come, which earn 10·δ·e^(−1.5δ) on each side."""
    env = MarketMaking(sigma=0.0, intensity=10.0, steps=20)
    learner = Learner(env, Linear())
    learner.scales.baseline.zero_()
    depths = learner.policy().act(0.0, [[0.0, 0.0]])
    test = martingale.check_on_fresh_paths(env, learner.value, learner.q, 0.0, paths=200)
    assert 0.3 < test.drift / (10 * depths * (-1.5 * depths).exp()).sum() < 1.05
    assert test.drift_se < 0.02 * test.drift


def test_an_increment_whose_square_overflows_is_left_out():
    (value, q), simulator = solution(), Simulator(ENV, dtype=torch.float64)
    with torch.no_grad():
        paths = simulator.rollout(lambda state: q(state).mode, simulator.start(20, BUDGET))
    steps, deltas = Transitions.observed(*paths), simulator.normals(100, 20)
    deltas[0, 0] = 0
    expected = martingale.check_on(value, q, steps, deltas=lambda part: deltas)
    deltas[0, 0] = 1e200
    assert martingale.check_on(value, q, steps, deltas=lambda part: deltas) == expected
