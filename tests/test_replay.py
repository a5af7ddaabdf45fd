"""Learning with replays: kinks, held levels, moving limits, jumps, many noises and new units."""

import warnings

import pytest
import torch

import ctrsq
from ctrsq.benchmarks import fields
from ctrsq.benchmarks.optimality.stress import TwoSpeeds
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.learning import Learner, Settings, units
from ctrsq.learning.quadrature import replay_rule
from ctrsq.learning.sources import STRIDES, WHOLE
from ctrsq.rollout import Simulator

LINEAR = ctrsq.Linear()


def learn(env, risk=LINEAR, iterations=48, paths=64):
    learner = Learner(env, risk, settings=Settings(iterations=iterations, paths=paths))
    while not learner.done:
        learner.step()
    return learner


def drifting(size=1, steps=10, actions=None, **methods):
    methods = {"drift": lambda t, x, a: a, "diffusion": noise_of(*[0.3] * size)} | methods
    return Formulas([1.0] * size, 1.0, steps, actions or ctrsq.Reals(size), **methods)


def test_a_replay_is_unbiased_at_a_cost_free_of_the_number_of_noises():
    simulator = Simulator(drifting(60), dtype=torch.float64)
    noises, weights = replay_rule(simulator, 15_000)
    assert len(noises) == 4
    curvatures = torch.linspace(0, 2, 60).double()
    estimates = (weights * (noises[..., 0] + (curvatures * noises**2).sum(-1))).sum(0)
    assert estimates.mean() == pytest.approx(60.0, abs=0.25)


def test_one_state_is_replayed_with_one_noise_of_the_same_variance():
    env = ctrsq.Portfolio([0.1] * 3, [0.1, 0.2, 0.3], corr=0.0, steps=4)
    simulator = Simulator(env, dtype=torch.float64)
    start, end = simulator.start(1), torch.tensor([0.25], dtype=torch.float64)
    rule = replay_rule(simulator, 1)
    after, weights = simulator.replay(start, env.actions.center()[None, None], end, *rule)
    assert len(weights) == 4
    assert (weights * (after.x[..., 0] - 1.025) ** 2).sum() == pytest.approx(0.14 / 9 / 4)


def test_a_proportional_cost_gives_a_band_in_which_nothing_is_done():
    env = drifting(
        reward=lambda t, x, a: -a[:, 0].abs() - a[:, 0] ** 2 / 2,
        terminal_reward=lambda x: -(x[:, 0] ** 2),
    )
    # In the last step, a = −sign(x)·max(2|x| − 1, 0)/1.2.
    actions = learn(env).policy().act(0.9, [[0.2], [0.35], [1.1]])[:, 0]
    torch.testing.assert_close(actions, torch.tensor([0, 0, -1.0]).double(), atol=0.08, rtol=0)


def test_the_default_model_finds_two_separate_good_actions():
    policy = learn(TwoSpeeds(steps=10)).policy()
    speeds = policy.act(0.9, [[-0.1], [0.5]])[:, 0]
    torch.testing.assert_close(speeds, torch.tensor([1.0, -1.0]).double(), atol=0.2, rtol=0)


@pytest.fixture(scope="module")
def hedger():
    return learn(ctrsq.Hedging(cost=0.01, steps=20), ctrsq.Exponential(1.0), paths=128)


def test_inside_the_band_the_held_level_is_returned_exactly(hedger):
    positions = torch.linspace(0.101, 0.901, 41, dtype=torch.float64)
    x = torch.stack([100 + 0 * positions, positions, 0 * positions], 1)
    chosen = hedger.policy().act(15 / 365, x)[:, 0]
    assert 3 <= (chosen == positions).sum() <= 25
    assert chosen[0] > positions[0] + 0.1 and chosen[-1] < positions[-1] - 0.1


class Seller(ctrsq.Env):
    """Each of four steps sells some stock, for a falling multiple of the amount's square root."""

    def next_state(self, t, x, a, dt, z):
        return x - a

    def reward(self, t, x, a):
        return 4 * (a[:, 0] + 0.01).sqrt() * torch.exp(-t / 2)


def test_a_policy_keeps_limits_that_move_with_the_state():
    env = Seller([2.0], 1.0, 4, actions=ctrsq.Box(0, 2), limits=ctrsq.Limits(high_slope=[[1.0]]))
    policy = learn(env, iterations=None).policy()
    assert policy.act(0.0, [[2.0]]).item() == pytest.approx(0.7, abs=0.1)
    assert policy.act(0.75, [[0.2], [0.5]])[:, 0].tolist() == pytest.approx([0.2, 0.5], abs=0.01)
    assert policy.act(0.5, [[1e-3]]).item() <= 1e-3
    with warnings.catch_warnings(action="error"):  # a time between two steps is covered too
        policy.warn_if_uncovered(0.35, [[1.5]], 0.7)


def test_a_market_maker_finds_the_best_markup_from_weighted_jumps():
    env = ctrsq.MarketMaking(sigma=0.0, intensity=5.0, steps=10)
    quotes = learn(env).policy().act(0.5, [[0.0, 1.0]])
    torch.testing.assert_close(quotes, torch.full_like(quotes, 1 / 1.5), atol=0.05, rtol=0)


def test_a_fixed_step_is_kept_however_many_there_are():
    learner = learn(ctrsq.MarketMaking(intensity=5.0, steps=201), iterations=1, paths=8)
    assert learner.source.strides == 201 > WHOLE
    assert learner.policy().act(0.0, [[0.0, 0.0]]).isfinite().all()


def test_a_diverging_problem_with_limited_actions_is_not_told_that_its_optimum_is_infinite():
    env = drifting(actions=ctrsq.Box(-1, 1), drift=lambda t, x, a: a + 40 * x**3)
    with pytest.raises(ctrsq.CtrsqError, match="a state that escapes"):
        learn(env)


@pytest.mark.parametrize(("growth", "finer"), [(-1.0, False), (-80.0, True)])
def test_only_a_stiff_system_gets_shorter_strides(growth, finer):
    learner = learn(ctrsq.LinearQuadratic(growth=growth, steps=400), iterations=1, paths=32)
    assert (learner.source.strides > STRIDES) == finer


@torch.no_grad()
def test_a_few_paths_that_run_away_do_not_set_the_unit_of_money():
    learner = Learner(ctrsq.LinearQuadratic(steps=10), LINEAR)
    paths = learner.source.collect(learner.q, 256, 0.0, 0.0, learner.schedule.stage)
    usual = float(learner.scales.outcome_spread)
    paths.totals.outcomes[:2] = -1e6
    units.follow(learner.scales, paths, learner.payoff, wildness=1.0, share=1.0)
    assert learner.scales.outcome_spread < 3 * usual


@pytest.mark.parametrize("name", ["treasury", "detour"])
def test_a_fixed_fee_and_a_far_basin_are_found(name):
    problem = fields.PROBLEMS[name]
    policy = learn(problem.env(), problem.risk, paths=128).policy()
    assert fields.shortfall(name, policy.act)[0] < 0.02


def test_a_good_policy_outlasts_a_bad_stretch_of_training():
    learner = learn(ctrsq.LinearQuadratic(steps=3), paths=16)
    good = learner.policy().act(0.0, [[1.0]])
    learner.q.net.output.matrix.detach().add_(1)
    learner.settings = Settings(iterations=49, paths=16)
    learner.step()
    assert learner.policy().act(0.0, [[1.0]]).equal(good)
