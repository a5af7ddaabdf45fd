"""Training really learns, with one set of defaults. The many-seed runs are benchmarks."""

import math

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq.benchmarks.optimality.stress import TwoSpeeds
from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.evaluation.gap import measure_gap
from ctrsq.learning import Diverged, Learner, Settings
from ctrsq.references import find_reference, structured_parameters
from ctrsq.rollout import State


def learn(env, risk, model="auto", **settings):
    learner = Learner(env, risk, model, settings=Settings(**settings))
    while not learner.done:
        learner.step()
    return learner


def gap(learner):
    env, risk = learner.env, learner.risk
    return measure_gap(env, risk, learner.policy(), find_reference(env, risk), paths=8192)[0]


@pytest.fixture(scope="module")
def paper():
    return learn(ctrsq.Portfolio(), ctrsq.MeanVariance())


def test_the_structured_model_finds_the_optimum_and_all_eight_parameters(paper):
    assert paper.model.name == "structured" and paper.schedule.settled
    assert abs(gap(paper)) < 1e-5
    assert paper.plan == pytest.approx((1.7131, 1.457364), abs=2e-3)
    for name, true in structured_parameters(paper.env).items():
        torch.testing.assert_close(paper.parameters()[name].double(), true, rtol=0.01, atol=8e-3)


def test_the_unit_of_money_does_not_change_the_weights(paper):
    rich = learn(ctrsq.Portfolio(x0=1e5), ctrsq.MeanVariance(1e-5)).policy()
    wealth = torch.tensor([[0.5], [1.0], [2.0]])
    expected = paper.policy().act(0.5, wealth)
    torch.testing.assert_close(rich.act(0.5, 1e5 * wealth), expected, atol=0.01, rtol=0.005)


@pytest.mark.parametrize("name", ["cvar", "power", "execution", "assets-10"])
def test_networks_reach_the_allowed_gap(name):
    row = PROBLEMS[name]
    learner = learn(
        row.env(), row.risk(), "mlp", iterations=None if name == "execution" else 48, paths=64
    )
    assert gap(learner) < row.allowed_gap


def test_observed_increments_learn_too():
    env = ctrsq.Portfolio(steps=10)
    assert gap(learn(env, ctrsq.MeanVariance(), increments="observed", iterations=144)) < 0.02


@pytest.mark.parametrize(
    "risk",
    [ctrsq.OCE(lambda t: t - 2 * t**2), ctrsq.ExpectedUtility(lambda w: -1 / w)],
    ids=["phi", "u"],
)
def test_a_users_own_utility_trains(risk):
    env = ctrsq.Portfolio(min_weight=-3, steps=8)
    assert gap(learn(env, risk, iterations=48, paths=32)) < 0.001


def test_the_generic_model_finds_two_separate_good_actions():
    learner = learn(TwoSpeeds(steps=10), ctrsq.Exponential(1.0), "generic", iterations=48, paths=64)
    assert gap(learner) < 0.005
    speeds = learner.policy().act(0.9, [[0.0], [0.4]])[:, 0]
    torch.testing.assert_close(speeds, torch.tensor([1.0, -1.0]).double(), atol=0.15, rtol=0)


class FarRegulator(ctrsq.Env):
    """The default regulator around 50,000, in other units, beside a state that does not matter."""

    def drift(self, t, x, a):
        return torch.stack([0.5 * (x[:, 0] - 5e4) + 0.01 * a[:, 0], -x[:, 1]], 1)

    def diffusion(self, t, x, a):
        return x.new_tensor([5.0, 1e-4]).diag().expand(len(x), 2, 2)

    def reward(self, t, x, a):
        return self.terminal_reward(x) - (a[:, 0] / 1000) ** 2 / 2

    def terminal_reward(self, x):
        return -(((x[:, 0] - 5e4) / 10) ** 2) / 2


def test_states_far_from_zero_and_on_other_scales():
    env = FarRegulator([5e4 + 10, 1e-3], 1.0, steps=10, discount=0.5, actions=ctrsq.Reals(1))
    learner = learn(env, ctrsq.Exponential(2.0), iterations=15, paths=64)
    best = find_reference(ctrsq.LinearQuadratic(steps=10), learner.risk).policy
    expected = 1000 * best(State.start(torch.ones(1, 1))).item()
    assert learner.like.dtype == torch.float64
    assert learner.policy().act(0.0, [env.x0]).item() == pytest.approx(expected, rel=0.05)


def test_an_unstable_system_over_a_long_horizon():
    env = ctrsq.LinearQuadratic(horizon=10.0, steps=25, discount=0.1)
    assert gap(learn(env, ctrsq.Exponential(0.5), iterations=48, paths=64)) < 0.01


def test_all_cash_is_returned_where_nothing_beats_it():
    env = ctrsq.Portfolio([0.06, 0.08], [0.2, 0.3], cash_rate=0.02, min_weight=0, steps=12)
    policy = learn(env, ctrsq.CVaR(0.1), iterations=10, paths=64).policy()
    assert policy.act(0.0, [[1.0]])[0, -1] > 0.995


def test_the_learner_neither_differentiates_nor_reads_the_market():
    class Sealed(ctrsq.Env):
        def drift(self, t, x, a):
            return torch.from_numpy(market.drift(t, x, a).numpy())  # numpy() refuses a graph

        def diffusion(self, t, x, a):
            return torch.from_numpy(market.diffusion(t, x, a).numpy())

        def terminal_reward(self, x):
            return x[:, 0]

    market, risk = ctrsq.Portfolio(steps=10), ctrsq.MeanVariance()
    sealed = Sealed(1.0, 1.0, 10, actions=market.actions)
    plans = [learn(env, risk, "mlp", iterations=3).plan for env in (sealed, market)]
    assert plans[0] == plans[1]


@pytest.mark.parametrize(
    ("env", "risk", "model", "message"),
    [
        (ctrsq.Portfolio(), ctrsq.Linear(), "auto", "no optimum"),
        (ctrsq.Portfolio(min_weight=0), ctrsq.MeanVariance(), "structured", "unlimited weights"),
        (ctrsq.Portfolio(), ctrsq.CVaR(), "structured", "mean-variance"),
        (ctrsq.Portfolio(), ctrsq.MeanVariance(), "generic", "bounded action set"),
        (ctrsq.LinearQuadratic(), ctrsq.Log(), "auto", "needs positive outcomes"),
    ],
)
def test_what_cannot_be_learned_is_refused_by_name(env, risk, model, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        Learner(env, risk, model)


def test_a_huge_learning_rate_stops_clearly():
    with pytest.raises(Diverged, match="learning_rate"):
        learn(ctrsq.Portfolio(steps=10), ctrsq.MeanVariance(), learning_rate=1e3)


def test_one_path_an_update_gives_no_nan():
    learner = learn(ctrsq.Portfolio(steps=10), ctrsq.MeanVariance(), "mlp", paths=1, iterations=5)
    assert math.isfinite(sum(learner.plan))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_actions_keep_their_limits_exactly_in_any_float_type(dtype):
    env = ctrsq.Portfolio([0.1, 0.3], [0.2, 0.2], 0.0, 0.02, 0.1, [0.3, 0.7, 0.6], steps=5)
    policy = learn(env, ctrsq.MeanVariance(5.0), iterations=2).policy()
    weights = policy.act(0.5, np.linspace(-50, 50, 101, dtype=dtype)[::-1, None]).double()
    assert weights.min() >= 0.1 and (weights <= weights.new_tensor([0.3, 0.7, 0.6])).all()
    assert (weights.sum(1) - 1).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("t", "x", "message"),
    [(0.0, [1.0], r"\[B, 1\]"), (2.0, [[1.0]], "horizon"), (0.0, [[math.nan]], "NaN")],
)
def test_act_names_bad_input(t, x, message):
    policy = Learner(ctrsq.Portfolio(steps=2), ctrsq.MeanVariance()).policy()
    with pytest.raises(ctrsq.CtrsqError, match=message):
        policy.act(t, x)


def test_too_many_paths_are_refused_at_once():
    env = ctrsq.Portfolio([0.1] * 150, [0.2] * 150)
    with pytest.raises(ctrsq.CtrsqError, match=r"trainer\.paths.*limit"):
        Learner(env, ctrsq.MeanVariance(), settings=Settings(paths=4096))
