"""The appendix's three theorems on policy evaluation."""

import math

import pytest
import torch

import ctrsq
from ctrsq.evaluation.scoring import score_policies
from ctrsq.logs.files.recording import simulate_log

MV = ctrsq.MeanVariance()
ACTIONS = torch.tensor([[0.0, 1.0], [1.0, 0.0]])


def mix(t, x):
    return [0.5, 0.5]


def exact_J(t, x, b0, b1):
    mean = b1 * x[:, 0] * torch.exp(0.2 * (1 - t))
    return b0 + mean - (b0**2 + 2 * b0 * mean + mean**2 * torch.exp(0.0061 * (1 - t))) / 2


def check_q(result, tolerance):
    """Against the generator of the exact J, at t = 0.5, x = 1.1 and b₀ = −1.22."""
    mean = 1.1 * math.exp(0.1)
    square = mean**2 * math.exp(0.00305)
    edge = ACTIONS @ torch.tensor([0.15, 0.25]) - 0.2
    variance = ACTIONS**2 @ torch.tensor([0.01, 0.0144]) - 0.0061
    exact = (2.22 * mean - square) * edge - square / 2 * variance
    learned = result.q(0.5, [[1.1], [1.1]], -1.22, 1.0, ACTIONS)
    assert learned.tolist() == pytest.approx(exact.tolist(), abs=tolerance)


def test_J_and_q_of_the_constant_mix():
    result = ctrsq.evaluate_policy(ctrsq.Portfolio(), MV, mix, paths=64)
    assert result.value == pytest.approx(1.216839, abs=5e-4)
    assert result.budget == pytest.approx(math.exp(0.2), abs=0.01)
    assert result.q(0.5, [[1.1]], -1.22, 1.0, [[0.5, 0.5]]).item() == 0
    assert result.J(1.0, [[2.0]], -1.5).item() == pytest.approx(0.375)
    check_q(result, 0.003)


def test_q_for_a_known_J():
    check_q(ctrsq.evaluate_policy(ctrsq.Portfolio(), MV, mix, known_J=exact_J, paths=64), 1e-3)


@pytest.mark.parametrize("known", [exact_J, None], ids=["q for a known J", "J and q"])
def test_from_another_policys_trajectories(known):
    def other(state):
        weight = 1.5 * torch.randn(len(state.t), 1, generator=generator, dtype=state.x.dtype)
        return torch.cat([weight, 1 - weight], 1)

    env, generator = ctrsq.Portfolio(), torch.Generator().manual_seed(0)
    log = simulate_log(env, MV, episodes=10_000, stamps=12, actor=other)
    result = ctrsq.evaluate_policy(env, MV, mix, data=log, known_J=known, iterations=30, paths=512)
    assert result.value == pytest.approx(1.216839, abs=0.03)
    check_q(result, 0.02)


@pytest.mark.parametrize("increments", ["mirrored", "observed"])
def test_a_gaussian_policy_against_monte_carlo_with_its_entropy(increments):
    def noisy(state):
        return -0.5 * state.x + 0.6 * torch.randn(state.x.shape, generator=generator)

    env, generator = ctrsq.LinearQuadratic(steps=10), torch.Generator().manual_seed(0)
    sampled = score_policies(env, ctrsq.Linear(), {"noisy": noisy}, paths=100_000)["noisy"]
    annuity = sum(0.1 * math.exp(-0.05 * step) for step in range(10))
    bonus = 0.3 * annuity * math.log(2 * math.pi * math.e * 0.36) / 2
    options = {"std": 0.6, "entropy": 0.3, "increments": increments, "iterations": 25}
    result = ctrsq.evaluate_policy(env, ctrsq.Linear(), lambda t, x: -0.5 * x, **options)
    assert result.value == pytest.approx(sampled.objective + bonus, abs=0.025)

    both = torch.tensor([[-0.5 - 0.6], [-0.5 + 0.6]])  # their mean q is that over the policy
    constraint = result.q(0.2, [[1.0], [1.0]], 0.0, 1.0, both).mean().item() + bonus / annuity
    assert constraint == pytest.approx(0, abs=1e-5)


def test_a_policy_has_a_value_where_the_problem_has_no_optimum():
    result = ctrsq.evaluate_policy(ctrsq.Portfolio(steps=10), ctrsq.Linear(), mix, iterations=15)
    assert result.value == pytest.approx(1.02**10, abs=0.005)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        (lambda t, x: x, {}, r"shape \[B, m\]"),
        (lambda t, x: [0.7, 0.7], {}, "is not in"),
        ([0.5, 0.5], {}, "must be a function"),
        (mix, {"entropy": 0.1}, "no finite entropy"),
        (mix, {"std": [1, 1]}, "std has 2 entries"),
        (mix, {"speed": 1}, "no option speed"),
    ],
)
def test_bad_arguments_are_named(policy, options, message):
    with pytest.raises(ctrsq.CtrsqError, match=message):
        ctrsq.evaluate_policy(ctrsq.Portfolio(), MV, policy, **options)
