"""The soft normalisation, against solutions that are known."""

import functools
import math

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq.learning import Learner
from ctrsq.references import find_reference
from ctrsq.references.soft import solve_soft
from ctrsq.rollout import State

STEPS = 10
START = State.start(torch.ones(1, 1, dtype=torch.float64))


def regulator(limit=None):
    env = ctrsq.LinearQuadratic(steps=STEPS)
    if limit:
        env.actions = ctrsq.Box([-limit], [limit])
    return env


def by_induction(temperature, limit):
    """The soft Bellman equation on grids: J(0, 1), and the variance at t = 0.5, x = 0.7."""
    x, a = np.linspace(-5, 5, 401), np.linspace(-limit, limit, 241)
    z, weights = np.polynomial.hermite_e.hermegauss(7)
    dt, value, width = 1 / STEPS, -(x**2) / 2, np.gradient(a) * np.r_[0.5, np.ones(239), 0.5]
    moved = (x[:, None] + (0.5 * x[:, None] + a) * dt)[..., None] + 0.5 * dt**0.5 * z
    for step in reversed(range(STEPS)):
        later = np.interp(moved, x, value) @ weights / weights.sum()
        worth = -(x[:, None] ** 2 + a**2) / 2 * dt + math.exp(-0.5 * dt) * later
        mass = np.exp((worth - worth.max(1, keepdims=True)) / (temperature * dt)) * width
        value = worth.max(1) + temperature * dt * np.log(mass.sum(1))
        if step == STEPS // 2:
            variance = np.cov(a, aweights=mass[np.abs(x - 0.7).argmin()], ddof=0)
    return np.interp(1, x, value), float(variance)


@functools.cache
def trained(temperature, limit=None):
    trainer = ctrsq.Settings(entropy=temperature, iterations=48, paths=64)
    learner = Learner(regulator(limit), ctrsq.Linear(), settings=trainer)
    while not learner.done:
        learner.step()
    return learner.policy()


def draws(policy, t=0.5):
    return policy.sample(
        t, torch.full((20_000, 1), 0.7), generator=torch.Generator().manual_seed(0)
    )


def test_the_closed_form_solves_the_soft_bellman_equation():
    exact, (value, variance) = solve_soft(regulator(), ctrsq.Linear(), 0.5), by_induction(0.5, 7)
    assert exact.value(START).item() == pytest.approx(value, abs=1e-3)
    assert exact.variance[STEPS // 2].item() == pytest.approx(variance, rel=0.01)


def test_a_gaussian_policy_has_the_exact_value_and_variance():
    policy, exact = trained(0.5), solve_soft(regulator(), ctrsq.Linear(), 0.5)
    assert policy.value == pytest.approx(exact.value(START).item(), abs=0.015)
    variances = [draws(policy, step / STEPS).var().item() for step in (0, 5, 9)]
    assert variances == pytest.approx(exact.variance[[0, 5, 9]].tolist(), rel=0.05)
    assert draws(policy).mean().item() == pytest.approx(0.7 * exact.feedback[5].item(), abs=0.04)


def test_a_bounded_policy_has_the_value_and_variance_of_backward_induction():
    policy, (value, variance) = trained(0.5, 1.0), by_induction(0.5, 1.0)
    assert policy.value == pytest.approx(value, abs=0.015)
    assert draws(policy).var().item() == pytest.approx(variance, rel=0.1)
    assert draws(policy).abs().max() <= 1


def test_the_soft_solution_tends_to_the_hard_one():
    hard = find_reference(regulator(), ctrsq.Linear()).value
    assert solve_soft(regulator(), ctrsq.Linear(), 0.0).value(START).item() == pytest.approx(hard)
    assert abs(trained(0.001).value - hard) < 0.01 < abs(trained(0.5).value - hard)
    assert draws(trained(0.001)).var() < 0.002


@pytest.mark.filterwarnings("ignore:The run has not converged")
def test_the_summary_tells_the_soft_value_from_the_greedy_objective():
    trainer = ctrsq.Settings(entropy=0.5, iterations=15, paths=64)
    summary = ctrsq.train(regulator(), ctrsq.Linear(), trainer=trainer, eval_paths=4096).summary
    assert summary["value"] == pytest.approx(summary["soft_reference"], abs=0.05)
    assert summary["objective"] == pytest.approx(summary["reference"], abs=0.05)
    assert not any("expects" in doubt for doubt in summary["doubts"])


def test_a_set_that_cannot_be_integrated_over_is_refused():
    env = ctrsq.Portfolio(mu=[0.1] * 4, sigma=[0.2] * 4, min_weight=0)
    with pytest.raises(ctrsq.CtrsqError, match="entropy needs"):
        Learner(env, ctrsq.Linear(), settings=ctrsq.Settings(entropy=0.1))
