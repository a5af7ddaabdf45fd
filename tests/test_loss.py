"""The loss against Algorithm 2, the replay rules against integrals, and the optimiser."""

import math

import numpy as np
import pytest
import torch

from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.envs import LinearQuadratic, Portfolio, Reals
from ctrsq.learning import Learner, Settings
from ctrsq.learning.loss import orthogonality_loss
from ctrsq.learning.paths import look_ahead
from ctrsq.learning.quadrature import replay_rule
from ctrsq.learning.soap import Soap
from ctrsq.learning.transitions import Transitions, increments
from ctrsq.models import Problem, Scales, Structured
from ctrsq.risk import Exponential, MeanVariance
from ctrsq.rollout import Simulator

THETA = np.array([0.2, 0.05, 0.15])
PSI = np.array([0.1, -2.0, -0.3, 0.1, 0.2])  # a₀ − ½, a₁, c1e, c2e, and √sv = √2·(1 + the last)


def paper_value(theta, t, x, b0):
    p_x, p_xx, p_nl = theta
    left, rate = 1 - t, p_xx + p_nl
    c0 = b0 * (1 - b0 / 2) + (1 - b0) ** 2 * p_nl / (2 * rate) * (1 - np.exp(-2 * rate * left))
    c1 = (1 - b0) * np.exp((p_x - 2 * p_nl) * left)
    return c0 + c1 * x - np.exp(2 * (p_x + p_xx - p_nl) * left) / 2 * x**2


def paper_q(psi, t, x, b0, a):
    a0, a1, c1e, c2e, sv = psi[0] + 0.5, psi[1], psi[2], psi[3], 2 * (1 + psi[4]) ** 2
    c1, c2 = (1 - b0) * np.exp(c1e * (1 - t)), -np.exp(c2e * (1 - t)) / 2
    return sv * c2 * x**2 * (a - a0 + a1 * (1 + c1 / (2 * c2 * x))) ** 2


def derivatives(function, at, *arguments):
    """By a complex step, which is exact to rounding and owes nothing to autograd."""
    return np.array([function(at + 1e-30j * e, *arguments).imag / 1e-30 for e in np.eye(len(at))])


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_gradient_is_algorithm_2s_two_sums(mirrored):
    env, risk = Portfolio(steps=20), MeanVariance()
    scales = Scales(Problem.of(env, risk))
    value = Structured().value_function(scales, risk, None).double()
    q = Structured().q_function(scales).double()
    parameters = [*value.parameters(), *q.parameters()]
    torch.nn.utils.vector_to_parameters(torch.tensor([*THETA, *PSI]), parameters)

    simulator = Simulator(env, dtype=torch.float64)

    def explorer(state):
        weight = simulator.noise(len(state.t))[:, :1]
        return torch.cat([weight, 1 - weight], 1)

    times = torch.linspace(0, 1, 21) ** 1.5
    steps = Transitions.observed(*simulator.rollout(explorer, simulator.start(3, 1.4), times))
    if mirrored:
        noise, end = simulator.noise(60), steps.successors.t.flatten()
        actions = steps.actions.flatten(0, 1)
        both = simulator.step(steps.states.flatten(), actions, end, torch.stack([noise, -noise]))
        steps = steps._replace(
            successors=both.map(lambda field: field.unflatten(1, (20, 3))),
            weights=torch.full((2, 20, 3), 0.5, dtype=torch.float64),
        )
    loss = 20 * orthogonality_loss(*increments(value, q, steps))
    gradient = torch.cat([each.flatten() for each in torch.autograd.grad(loss, parameters)])

    now, then = (
        (each.t.numpy(), each.x[..., 0].numpy(), each.net_reward.numpy())
        for each in (steps.states, steps.successors)
    )
    a, dt = steps.actions[..., 0].numpy(), then[0][0] - now[0]
    change = paper_value(THETA, *then).mean(0) - paper_value(THETA, *now)
    delta = change - paper_q(PSI, *now, a) * dt
    tests = np.concatenate(
        [derivatives(paper_value, THETA, *now), derivatives(paper_q, PSI, *now, a)]
    )
    np.testing.assert_allclose(-gradient, (tests * delta).sum(1).mean(1), rtol=1e-5)


def test_looking_ahead_is_a_trace_of_the_test_function():
    delta, decay, xi = torch.rand(3, 6, 2, generator=torch.Generator().manual_seed(0))
    trace, total = 0, 0
    for k in range(6):
        trace = xi[k] + (decay[k - 1] * trace if k else 0)
        total = total + trace * delta[k]
    torch.testing.assert_close((xi * look_ahead(delta, decay)).sum(0), total)


def test_soap_solves_a_badly_conditioned_regression():
    generator = torch.Generator().manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q * torch.logspace(0, -2, 8)
    inputs = torch.randn(200, 8, generator=generator) @ mixing.T
    weight = torch.zeros(2, 8, requires_grad=True)

    def closure():
        weight.grad = None
        (inputs @ (weight - 1).T).square().mean().backward()

    optimizer = Soap([weight], 0.0)
    for left in torch.linspace(1, 0, 300):
        optimizer.param_groups[0]["lr"] = 0.05 * float(left)
        optimizer.step(closure)
    assert (weight - 1).abs().max() < 0.02


def integrate(env, function, paths):
    noises, weights = replay_rule(Simulator(env, dtype=torch.float64), 200 * paths)
    return (weights * function(noises)).sum(0)


def test_the_gaussian_rule_is_exact_for_a_cubic():
    env = Formulas([0.0] * 2, 1.0, 1, Reals(1), drift=lambda t, x, a: x, diffusion=noise_of(1, 1))
    each = integrate(env, lambda z: 2 + z[..., 0] ** 3 + (z[..., 0] + 2 * z[..., 1]) ** 2, 3)
    torch.testing.assert_close(each, torch.full_like(each, 7.0))


def test_the_gaussian_rule_is_unbiased_for_a_kink():
    estimates = integrate(Portfolio(), lambda z: (z[..., 0] - 0.5).clamp(min=0), 200)
    exact = math.exp(-1 / 8) / math.sqrt(2 * math.pi) - math.erfc(0.5 / math.sqrt(2)) / 4
    assert abs(estimates.mean() - exact) < 4 * estimates.std() / 200 < 0.01


def test_the_rule_for_a_skewed_noise_keeps_the_skew_and_drops_the_linear_part():
    class Skewed(LinearQuadratic):
        symmetric_noise = False

        def draw_noise(self, out, generator):
            return out.exponential_(generator=generator).sub_(1)

    assert integrate(Skewed(), lambda z: 1 + 50 * z[..., 0], 2).sub(1).abs().max() < 1e-9
    assert integrate(Skewed(), lambda z: z[..., 0] ** 3, 1000).mean() == pytest.approx(2, abs=0.1)


def test_replays_and_the_loss_stay_on_the_device_and_read_nothing_back():
    """A tensor on `meta` has no values, and cannot be mixed with one on the CPU."""
    env = LinearQuadratic(steps=5)
    learner = Learner(env, Exponential(2.0), settings=Settings(dtype="float32"))
    value, q = learner.value.to("meta"), learner.q.to("meta")
    simulator = Simulator(env, device="meta")
    trajectory = simulator.rollout(lambda state: q(state).mode, simulator.start(4))
    loss = orthogonality_loss(*increments(value, q, Transitions.observed(*trajectory)))
    assert loss.is_meta and replay_rule(simulator, 20)[0].is_meta
