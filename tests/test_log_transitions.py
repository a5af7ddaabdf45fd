"""The transitions that are fitted to a log, and the estimate that rests on them."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.logs.estimate import Estimator
from ctrsq.logs.files.recording import simulate_log
from ctrsq.logs.fit.dynamics import FittedEnv, FittedSimulator
from ctrsq.logs.fit.fitting import fit_transitions
from ctrsq.logs.fit.ridges import pursue
from ctrsq.logs.fit.rows import steps_of
from ctrsq.logs.summary import MOST_AUTOCORRELATION
from ctrsq.models import Policy
from ctrsq.paper.identification import functions, optimum
from ctrsq.references.mean_variance import exact_objective
from ctrsq.rollout import Simulator

DOUBLE, MV = torch.empty(0, dtype=torch.float64), ctrsq.MeanVariance()


def record(env, episodes, seed=0, mean=0.0, **options):
    generator = torch.Generator().manual_seed(seed)

    def actor(state):
        free = torch.randn(
            episodes, env.actions.dimension, generator=generator, dtype=torch.float64
        )
        return env.actions.from_free(mean + free)

    return simulate_log(env, MV, episodes=episodes, seed=seed, actor=actor, **options)


def fitted(env, log):
    rows, episode = steps_of(env, log, DOUBLE)
    return FittedEnv(env, fit_transitions(env, rows, episode)), rows.at(rows.sample(500))[:3]


def test_a_linear_system_gets_linear_terms_and_the_logs_own_reward():
    system = ctrsq.LinearQuadratic()
    env, point = fitted(
        ctrsq.LinearQuadratic(gain=-1, state_cost=9), record(system, 600, stamps=20)
    )
    state, reward = sorted(env.fit.links, key=lambda link: link.rate)
    assert state.mean.groups == ["constant", "linear"] and state.variance.groups == ["constant"]
    assert reward.variance is None and env.symmetric_noise
    torch.testing.assert_close(env.reward(*point), system.reward(*point))
    assert (env.drift(*point) - system.drift(*point)).square().mean().sqrt() < 0.08
    assert env.diffusion(*point).mean().item() == pytest.approx(0.5, rel=0.02)
    assert not fitted(system, record(system, 50, stamps=5))[0].learns_reward


def test_a_hedgers_gains_and_costs_are_found_exactly():
    system = ctrsq.Hedging(cost=0.01, steps=10)
    env, (t, x, a) = fitted(system, record(system, 300))
    after = env.next_state(t, x, a, torch.full_like(t, system.dt), torch.randn_like(a))
    gain = a[:, 0] * (after[:, 0] - x[:, 0]) - system.costs(t, x, a)
    torch.testing.assert_close(
        after[:, 1:], torch.stack([a[:, 0], x[:, 2] + gain], 1), atol=1e-5, rtol=0
    )
    assert env.schema.noises == 1


def test_a_curve_that_no_polynomial_follows_is_learned():
    def drift(t, x, a):
        return 2 * torch.sin(3 * x) + a.abs()

    system = Formulas([0.0], 1.0, 10, ctrsq.Reals(1), drift=drift, diffusion=noise_of(0.3))
    env, point = fitted(system, record(system, 800, regular=True))
    assert env.fit.is_curved and "products" not in env.fit.links[0].mean.groups
    assert (env.drift(*point) - drift(*point)).square().mean().sqrt() < 0.08


def test_the_network_learns_a_reward_that_no_polynomial_does():
    def reward(t, x, a):
        return torch.sin(2 * x[:, 0]) * a[:, 0].tanh()

    parts = {"drift": lambda t, x, a: a, "diffusion": noise_of(1.0)}
    system = Formulas([0.0], 1.0, 10, ctrsq.Reals(1), **parts, reward=reward)
    log = record(system, 300, regular=True)
    env, point = fitted(Formulas([0.0], 1.0, 10, ctrsq.Reals(1), **parts), log)
    assert not env.fit.is_curved
    assert (env.reward(*point) - reward(*point)).abs().median() < 0.02


@pytest.fixture(scope="module")
def rotated():
    """Two particles in different fields, seen in coordinates that mix them."""
    basis = torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=torch.float64)

    def drift(t, x, a):
        one, other = (x @ basis.T).unbind(1)
        return (
            torch.stack([-3 * torch.sin(3 * one), 3 * (2 * other).tanh() - other], 1) + a
        ) @ basis

    def diffusion(t, x, a):
        return basis.T * (0.6 + 0.3 * (x @ basis.T * x.new_tensor([1, 0])).tanh())[:, None]

    system = Formulas([0.0, 0.0], 1.0, 15, ctrsq.Reals(2), drift=drift, diffusion=diffusion)
    return system, *fitted(system, record(system, 1500, regular=True))


def test_curves_along_mixed_states_are_found(rotated):
    system, env, point = rotated
    assert env.fit.terms(env.fit.rows.at(slice(1)), ["ridges"]).shape[1] == 2
    assert (env.drift(*point) - system.drift(*point)).square().mean().sqrt() < 0.08


def test_a_correlation_that_varies_with_the_state_is_fitted(rotated):
    system, env, point = rotated
    true, found = ((g @ g.mT)[:, 0, 1] for g in (system.diffusion(*point), env.diffusion(*point)))
    assert (found - true).square().mean().sqrt() < true.std() / 3


def test_a_curve_takes_no_input_by_chance_and_is_level_beyond_the_log(rotated):
    terms, rows = rotated[1].fit.terms, rotated[1].fit.rows.at(slice(50))

    def curves(**changes):
        return terms(rows._replace(**changes), ["ridges"])

    torch.testing.assert_close(curves(t=1 - rows.t, a=rows.a + 2), curves(), atol=1e-3, rtol=0)
    torch.testing.assert_close(curves(x=0 * rows.x + 100), curves(x=0 * rows.x + 1000))


def test_noise_alone_has_no_ridges():
    normals = torch.randn(5000, 6, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    inputs = torch.cat([normals[:, :4], normals[:, :1], 0 * normals[:, :1]], 1)  # two are idle
    assert pursue(inputs, normals[:, 4:] + normals[:, :2], torch.ones(5000)) is None


def test_a_noisy_reward_keeps_its_risk():
    """The reward is the profit that was realised over the step, a·Δx/Δt."""
    system = ctrsq.LinearQuadratic(growth=0, gain=0, steps=10, discount=0)
    log = record(system, 500, regular=True)
    profit = log.a[:, 0] * np.diff(log.x[:, 0], append=0) * 10
    simulator = FittedSimulator(fitted(system, replace(log, reward=profit))[0], 0, DOUBLE)
    states = simulator.rollout(lambda state: 2 + 0 * state.x, simulator.start(200)).states.at(-1)
    torch.testing.assert_close(states.net_reward, 2 * (states.x[:, 0] - 1), atol=1e-6, rtol=0)
    assert states.net_reward.std().item() == pytest.approx(1.0, rel=0.2)


def test_a_skewed_noise_is_resampled():
    class Skewed(ctrsq.LinearQuadratic):
        def draw_noise(self, out, generator):
            return out.exponential_(generator=generator).sub_(1)

    env, _ = fitted(Skewed(steps=10), record(Skewed(steps=10), 500, regular=True))
    noise = Simulator(env).noise(20_000)
    assert not env.symmetric_noise and (noise**3).mean().item() == pytest.approx(2, abs=0.4)


def test_errors_in_the_recorded_state_show_in_the_autocorrelation():
    system = ctrsq.LinearQuadratic(steps=10)
    log = record(system, 400, regular=True)
    noisy = log.x + np.random.default_rng(0).normal(0, 0.15, log.x.shape)
    assert fitted(system, log)[0].fit.autocorrelation() == 0
    assert fitted(system, replace(log, x=noisy))[0].fit.autocorrelation() < -MOST_AUTOCORRELATION


def test_a_state_that_moves_only_by_jumps_is_noticed():
    system = ctrsq.LinearQuadratic(steps=10)
    log = record(system, 100, regular=True)
    counts = np.random.default_rng(0).poisson(0.3, (100, 11)).cumsum(1).reshape(-1, 1)
    assert not fitted(system, log)[0].fit.has_pure_jumps
    assert fitted(system, replace(log, x=1.0 * counts, reward=None))[0].fit.has_pure_jumps


def test_the_estimate_has_the_error_that_it_claims():
    system, budget = ctrsq.Portfolio(steps=5), 1.4
    value, q = functions(system, MV, optimum(system))
    policy = Policy(None, q, None, budget, 0.0)
    truth, scores = exact_objective(system, MV, policy), []
    for seed in range(20):
        env, _ = fitted(system, record(system, 300, seed, mean=-1.0, regular=True))
        estimator = Estimator(env, MV, policy, value, q.scales, seed)
        estimate = estimator.objective(*estimator.simulate(DOUBLE.new_ones(1, 1)))
        scores.append((estimate.value - truth) / estimate.se)
    assert np.sum(np.abs(scores) < 1.96) >= 17 and 0.6 < np.std(scores) < 1.3
