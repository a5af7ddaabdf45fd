"""A reward that counts at its mean, on a problem whose optimum has a closed form."""

import math

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq.errors import CtrsqError
from ctrsq.evaluation.gap_estimate import estimate_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.gym import GymVectorEnv
from ctrsq.learning import Learner
from ctrsq.logs.files.recording import simulate_log
from ctrsq.references import find_reference
from ctrsq.references.best_constant import best_constant, constant

pytestmark = [
    pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning"),
    pytest.mark.usefixtures("short_reports"),
]


class Insurer(ctrsq.Env):
    """It earns the premium a·x₁ on average, and bears the risk a·dW.

    x₁ wanders about 1. Under MeanVariance(α) the best action is x₁/α.
    """

    def __init__(self, discount=0.0, wander=0.5):
        super().__init__([0.0, 1.0], 1.0, 4, discount, actions=ctrsq.Box([-4.0], [4.0]))
        self.wander = wander

    def drift(self, t, x, a):
        return torch.zeros_like(x)

    def diffusion(self, t, x, a):
        return torch.cat([a, torch.full_like(a, self.wander)], 1)

    def neutral_reward(self, t, x, a):
        return a[:, 0] * x[:, 1]

    def terminal_reward(self, x):
        return x[:, 0]


OPTIMUM = (1 + 0.25 * 0.375) / 2  # E∫x₁² dt/(2α) on the grid, for α = 1
FEW_PATHS = ctrsq.Settings(paths=64)
HALF = constant(torch.tensor([0.5]))


def test_the_optimum_is_learned_scored_and_vouched_for():
    env, risk = Insurer(), ctrsq.MeanVariance(1.0)
    result = ctrsq.train(env, risk, trainer=FEW_PATHS)
    summary = result.summary
    assert summary["converged"], summary["doubts"]
    assert summary["objective"] == pytest.approx(OPTIMUM, abs=0.01)
    assert summary["value"] == pytest.approx(OPTIMUM, abs=0.01)
    assert summary["neutral"] == pytest.approx(2 * OPTIMUM, abs=0.05)
    assert summary["martingale"]["drift"] < 0.03
    plain = score_policies(env, risk, {"plain": result.policy}, paths=summary["eval_paths"])
    assert summary["objective_se"] < plain["plain"].objective_se  # the control variate helps
    actions = result.policy.act(0.5, [[0.0, 0.7], [0.3, 1.3]])
    assert actions.flatten().tolist() == pytest.approx([0.7, 1.3], abs=0.06)


def test_exponential_utility_remembers_the_outcome_so_far():
    """The best action of the last step has αa·Eφ′ = 1, so it grows with the gains so far."""
    learner = Learner(Insurer(wander=0.0), ctrsq.Exponential(1.0), settings=FEW_PATHS)
    for _ in range(48):
        learner.step()
    x = torch.tensor([[-1.0, 1.0], [0.0, 1.0]])
    a = learner.policy().act(0.75, x).flatten()
    slope = torch.exp(learner.plan.budget - x[:, 0] + a**2 / 8)
    assert (a * slope).tolist() == pytest.approx([1.0, 1.0], abs=0.15)


def test_single_steps_count_it_too():
    settings = ctrsq.Settings(increments="observed")
    learner = Learner(Insurer(wander=0.0), ctrsq.MeanVariance(1.0), settings=settings)
    while not learner.done:
        learner.step()
    assert learner.plan.value == pytest.approx(0.5, abs=0.1)


def test_it_is_discounted_and_stays_out_of_the_outcome():
    env = Insurer(discount=0.4)
    score = score_policies(env, ctrsq.MeanVariance(1.0), {"half": HALF}, paths=8192)["half"]
    earned = sum(0.5 * math.exp(-0.1 * step) / 4 for step in range(4))
    assert score.neutral == pytest.approx(earned) and score.mean == pytest.approx(0, abs=1e-6)
    assert score.objective == pytest.approx(earned - score.std**2 / 2, abs=1e-4)


def test_the_baseline_and_the_gap_estimate_count_it():
    env, risk = Insurer(wander=0.0), ctrsq.MeanVariance(1.0)
    assert best_constant(env, risk).item() == pytest.approx(1.0, abs=0.01)
    estimate = estimate_gap(env, risk, HALF, scale=0.5, work=300_000)
    assert estimate.value == pytest.approx(0.125, rel=0.4)


def test_gymnasium_pays_it_beside_the_utility():
    risk = ctrsq.CVaR(0.2)
    batch = GymVectorEnv(Insurer(wander=0.0), risk, 8, budget=0.1)
    batch.reset(seed=0)
    steps = [batch.step(np.full((8, 1), 0.25)) for _ in range(4)]
    utility = risk.utility(torch.from_numpy(steps[-1][-1]["outcome"]) - 0.1).numpy()
    assert sum(step[1] for step in steps) == pytest.approx(utility + 1.0)


def test_no_reference_or_model_that_ignores_it_is_used():
    class Paid(ctrsq.Portfolio):
        def neutral_reward(self, t, x, a):
            return a[:, 0]

    env, risk = Paid(steps=2), ctrsq.MeanVariance()
    assert find_reference(env, risk) is None
    assert Learner(env, risk).model.name == "mlp"


@pytest.mark.parametrize("risk", [ctrsq.Power(2.0), ctrsq.ExpectedUtility(torch.sqrt)])
def test_a_measure_that_money_does_not_add_to_is_refused(risk):
    for attempt in (
        lambda: ctrsq.train(Insurer(), risk),
        lambda: score_policies(Insurer(), risk, {"half": HALF}),
        lambda: GymVectorEnv(Insurer(), risk, 2),
    ):
        with pytest.raises(CtrsqError, match=f"neutral_reward.*{type(risk).__name__}"):
            attempt()


def test_a_wrong_shape_and_a_log_are_refused():
    class Wide(Insurer):
        def neutral_reward(self, t, x, a):
            return a

    with pytest.raises(CtrsqError, match=r"Wide.neutral_reward must return shape \[B\]"):
        ctrsq.train(Wide(), ctrsq.Linear())
    log = simulate_log(Insurer(), ctrsq.MeanVariance(), episodes=50, stamps=5)
    with pytest.raises(CtrsqError, match="neutral_reward, which cannot be learned from a log"):
        ctrsq.train(Insurer(), ctrsq.MeanVariance(), data=log)
