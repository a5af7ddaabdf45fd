"""Exact steps, jumps, limits that depend on the state, and what is declared about components."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch

import ctrsq
from ctrsq.envs import Box, Env, Limits, Portfolio, Reals, Schema, Weights
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.evaluation.scoring import score_policies
from ctrsq.logs.files.recording import simulate_log
from ctrsq.references import find_reference
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.rollout import Simulator, time_grid
from ctrsq.rollout.compiled import CompiledSimulator


class Shop(Env):
    """Stock x[0] is sold at once for cash x[1], and deliveries of a random size come as jumps."""

    def __init__(self, steps=4, **declared):
        declared = {"noises": 2, "limits": Limits(high_slope=[[1.0, 0.0]])} | declared
        super().__init__([1.0, 0.0], 1.0, steps, actions=Box(0, 3), **declared)

    def next_state(self, t, x, a, dt, z):
        assert dt.is_meta or torch.compiler.is_compiling() or (dt == 1 / self.steps).all()
        return x + a * torch.stack([-torch.ones_like(t), 1 + dt.sqrt() * z[:, 1]], 1)

    def jump_rate(self, t, x, a):
        return torch.full_like(a, 2.0)

    def jump_size(self, t, x, a, u):
        return torch.stack([-u.log(), 0 * u], -1)

    def terminal_reward(self, x):
        return x[:, 1]


class Counters(Env):
    """Nothing but jumps: kind j adds 1 to state j, in one step, with the chance a[j]."""

    def __init__(self, kinds):
        super().__init__([0.0] * kinds, 1.0, 1, actions=Box([0] * kinds, [1] * kinds))

    def jump_rate(self, t, x, a):
        return a

    def jump_size(self, t, x, a, u):
        return torch.ones_like(u).diag_embed()


sell_all = constant(torch.tensor([3.0]))


def test_a_diagonal_diffusion_gives_each_state_a_noise_of_its_own():
    env = Env([0.0, 0.0], 1.0, 4, actions=Reals(1))
    env.drift, env.diffusion = lambda t, x, a: 0 * x, lambda t, x, a: 0 * x + x.new_tensor([1, 2])
    simulator = Simulator(env)
    x = simulator.rollout(sell_all, simulator.start(20_000)).states.x[-1]
    torch.testing.assert_close(x.T.cov(), torch.tensor([[1.0, 0], [0, 4]]), atol=0.12, rtol=0)
    assert not simulator.fixed_step


def test_steps_jumps_and_limits_give_the_stated_mean():
    simulator = Simulator(Shop(), antithetic=True)
    assert (simulator.diffusion_size, simulator.noise_size, simulator.fixed_step) == (2, 4, True)
    states, actions = simulator.rollout(sell_all, simulator.start(40_000))
    assert torch.equal(actions[..., 0], states.x[:-1, :, 0].clamp(max=3))
    assert float(states.x[-1].sum(1).mean()) == pytest.approx(1 + 2, abs=0.04)


@pytest.mark.parametrize("kinds", [1, 2, 4])
def test_a_replay_gives_every_set_of_jumps_its_chance_under_each_action(kinds):
    simulator, paths = Simulator(Counters(kinds), dtype=torch.float64), 20_000
    chances = torch.tensor([[0.3, 0.6, 0.0, 0.2], [0.5, 0.1, 0.4, 1.0]]).double()[:, :kinds]
    actions, rule = chances[:, None].expand(-1, paths, -1), torch.full((2, paths), 0.5).double()
    after, weights = simulator.replay(
        simulator.start(paths),
        actions,
        torch.tensor(1.0),
        simulator.diffusion_noise(2, paths),
        rule,
    )
    assert after.t.shape == weights.shape == (2 * simulator.branches, 2, paths)
    assert simulator.branches <= kinds + 2
    torch.testing.assert_close(weights.sum(0), torch.ones_like(weights[0]))
    torch.testing.assert_close((weights[..., None] * after.x).sum(0), actions)  # on every path
    for pattern in map(torch.tensor, itertools.product([False, True], repeat=kinds)):
        found = (weights * (after.x == pattern).all(-1)).sum(0)
        error = (found.mean(1) - torch.where(pattern, chances, 1 - chances).prod(1)).abs()
        assert (error <= 4 * found.std(1) / math.sqrt(paths) * (kinds > 2) + 1e-12).all()


def test_replayed_actions_are_limited_and_share_their_jump_sizes():
    simulator = Simulator(Shop())
    actions = torch.tensor([0.25, 3.0])[:, None, None].expand(2, 5, 1)
    rule = torch.zeros(1, 5, 2), torch.ones(1, 5)
    after, _ = simulator.replay(simulator.start(5), actions, torch.tensor(0.25), *rule)
    assert after.x[0, :, 0].tolist() == [[0.75, 0.25], [0.0, 1.0]]
    torch.testing.assert_close(*(after.x[1] - after.x[0]))


def test_only_the_envs_own_step_or_an_empty_one_is_taken():
    simulator = Simulator(Shop())
    padded = simulator.rollout(sell_all, simulator.start(64), torch.tensor([0, 0.25, 0.25]))
    assert torch.equal(padded.states.x[1], padded.states.x[2])
    with pytest.raises(CtrsqError, match="only its own steps"):
        simulator.outcomes(sell_all, simulator.start(2), time_grid(1.0, 2))


def test_no_step_reads_back_from_the_device():
    simulator = Simulator(Counters(3), device="meta")
    start, rule = simulator.start(2), (simulator.diffusion_noise(1, 2), simulator.start(2).t[None])
    assert simulator.replay(start, start.x[None], start.t, *rule)[1].shape == (5, 1, 2)
    simulator = Simulator(Shop(), device="meta")
    assert simulator.outcomes(sell_all, simulator.start(2)).is_meta


def test_compiled_rollouts_agree():
    eager, fused = Simulator(Shop(11)), CompiledSimulator(Shop(11), backend="eager")
    torch.testing.assert_close(*(s.outcomes(sell_all, s.start(8)) for s in (eager, fused)))
    assert fused.compiling


def test_baselines_logs_and_gymnasium_keep_to_the_envs_own_grid():
    from ctrsq.gym import GymVectorEnv

    env, risk = Shop(steps=52), ctrsq.Linear()
    assert best_constant(env, risk) > 0.5
    with pytest.warns(CtrsqWarning, match="53 rows"):
        log = simulate_log(env, risk, episodes=3, stamps=7)
    np.testing.assert_allclose(log.t, np.tile(np.linspace(0, 1, 53), 3))
    assert not (log.a[:, 0] > log.x[:, 0]).any()
    gym = GymVectorEnv(env, risk, 2)
    gym.reset(seed=0)
    assert [gym.step(np.ones((2, 1)))[2][0] for _ in range(52)][-2:] == [False, True]


def test_jumps_void_a_reference_but_a_parameter_of_that_name_is_no_jump():
    env = Portfolio(steps=2)
    env.jump_rate = 0.3
    assert not Simulator(env).fixed_step
    env.jump_rate, env.jump_size = lambda t, x, a: x * 0 + 1, lambda t, x, a, u: -x[:, None] / 2
    assert find_reference(env, ctrsq.MeanVariance()) is None


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        ("next_state", lambda t, x, a, dt, z: a, r"next_state must return shape \[B, d\]"),
        ("next_state", lambda t, x, a, dt, z: x + torch.randn_like(x), "next_state draws random"),
        ("reward", lambda t, x, a: t + (torch.rand(len(t)) < 1e-9), "reward draws random"),
        ("jump_rate", lambda t, x, a: t, r"jump_rate must return shape \[B, J\]"),
        ("jump_rate", lambda t, x, a: a - 0.5, "jump_rate gives a negative rate, -0.5"),
        ("jump_rate", lambda t, x, a: 12 * t[:, None], "jump_rate reaches 9 .* at least 9 steps"),
        ("jump_size", lambda t, x, a, u: x, r"jump_size .* \[B, J, d\] = \[7, 1, 2\]"),
        ("jump_size", Env.jump_size.__get__(Shop()), "needs a jump_size"),
    ],
)
def test_a_broken_method_is_named(method, broken, message):
    env = Shop()
    setattr(env, method, broken)
    with pytest.raises(CtrsqError, match=message):
        Simulator(env)


def test_a_chance_above_one_far_from_the_start_is_not_scored():
    env = Shop()
    env.jump_rate = lambda t, x, a: 1 + 9 * x[:, 1:].abs()
    with pytest.raises(CtrsqError, match=r"Shop.jump_rate reaches .* along the paths"):
        score_policies(env, ctrsq.Linear(), {"policy": sell_all}, paths=16)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Shop(held=[2]), "held must be None or the index of a state, from 0 to 1"),
        (lambda: Shop(held=[0, 1]), "held must have one entry for each"),
        (lambda: Shop(noises=-1), "noises must be at least 0"),
        (lambda: Shop(state_names=["x", "x"]), "state_names has the same entry twice"),
        (lambda: Shop(action_names=[3]), "action_names must be some text"),
        (lambda: Shop(limits=(0, 1)), "ctrsq.Limits"),
        (lambda: Shop(limits=Limits(high_slope=[[1]])), r"shape \[1, 2\], not \[1, 1\]"),
        (lambda: Shop(limits=Limits(low=2, high_slope=[[1, 0]])), "limits leaves no action"),
        (lambda: Env(1, 1, actions=Weights(2), limits=Limits(low_slope=[0, 0])), "ctrsq.Box"),
    ],
)
def test_a_bad_declaration_is_named(mistake, message):
    with pytest.raises(CtrsqError, match=message):
        mistake()


def test_a_schema_is_rebuilt_from_plain_data():
    schema = Shop(held=[0], state_names=("stock", "cash")).schema
    assert repr(Schema.from_data(schema.to_data())) == repr(schema)
    low, high = schema.limits.bounds(torch.tensor([[-1.0, 0], [2, 0], [5, 0]]), Box(0, 3))
    assert (low.flatten().tolist(), high.flatten().tolist()) == ([0, 0, 0], [0, 2, 3])


def test_a_plain_sde_that_draws_its_own_noise_is_warned_of_and_still_runs():
    env = ctrsq.LinearQuadratic()
    env.drift = lambda t, x, a: a + torch.randn_like(x)
    with pytest.warns(ctrsq.errors.CtrsqWarning, match="drift draws random"):
        assert Simulator(env).noise_size == 1


def test_a_held_state_that_no_action_moves_is_noted():
    class Till(Shop):
        def next_state(self, t, x, a, dt, z):
            return torch.cat([a, x[:, 1:] + z[:, :1]], 1)

    with warnings.catch_warnings(action="error"):
        Simulator(Till(held=[0]))
    with pytest.warns(CtrsqWarning, match="state cash holds the action a0, but .* no action moves"):
        Simulator(Till(held=[1], state_names=["stock", "cash"]))
