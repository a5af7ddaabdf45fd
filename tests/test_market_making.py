"""The market maker, its exact solution and Avellaneda and Stoikov's approximation."""

import pytest
import torch

from ctrsq import CVaR, Exponential, Linear, MarketMaking
from ctrsq.benchmarks.finance.desks import worth_of_quotes
from ctrsq.evaluation.extras import extras_of
from ctrsq.evaluation.scoring import score_policies
from ctrsq.references import find_reference
from ctrsq.references.best_constant import constant
from ctrsq.rollout import Simulator

SMALL = {"intensity": 16, "steps": 20, "max_inventory": 2, "inventory": 1, "penalty": 0.3}


def test_the_optimum_and_the_approximate_quotes_of_the_papers_market():
    env, risk = MarketMaking(), Exponential(0.1)
    assert find_reference(env, risk).value == pytest.approx(65.253, abs=0.01)
    actors = {"paper": lambda state: env.approximate_quotes(0.1, state.t, state.x)}
    paper = score_policies(env, risk, actors, paths=4096)["paper"]
    assert (paper.mean, paper.std) == pytest.approx((65.0, 6.6), abs=0.3)
    assert find_reference(env, CVaR()) is None


@pytest.mark.parametrize("risk", [Exponential(0.3), Linear()], ids=repr)
def test_the_reference_attains_its_value_and_no_shift_of_its_quotes_gains(risk):
    env = MarketMaking(terminal_penalty=0.2, **SMALL)
    best = find_reference(env, risk)
    actors = {
        shift: lambda state, shift=shift: env.actions.clamp(best.policy(state) + shift)
        for shift in (0, -0.2, 0.2)
    }
    own, *others = score_policies(env, risk, actors, paths=32_768).values()
    assert own.objective == pytest.approx(best.value, abs=4 * own.objective_se)
    assert all(own.objective > other.objective for other in others)


def test_the_approximate_quotes_get_the_aversion_that_suits_the_measure():
    env = MarketMaking(intensity=16, steps=20)
    own, neutral, averse = (
        extras_of(env, risk, 0).aversion for risk in (Exponential(0.3), Linear(), CVaR(0.05))
    )
    assert own == 0.3 and neutral < 0.03 < averse


def test_the_inventory_stays_whole_and_within_its_limit():
    simulator = Simulator(MarketMaking(**SMALL))
    states = simulator.rollout(constant(torch.tensor([0.5, 0.5])), simulator.start(64)).states
    assert states.x[..., 0].unique().tolist() == [-2, -1, 0, 1, 2]


def test_the_benchmarks_recursion_gives_the_reference_policy_its_optimum():
    env = MarketMaking(intensity=10.0, max_inventory=3, penalty=0.1, steps=20)
    reference = find_reference(env, Exponential(0.1))
    assert worth_of_quotes(env, 0.1, reference.policy) == pytest.approx(reference.value, abs=1e-6)
