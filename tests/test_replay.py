"""Learning with replays: kinks, held levels, moving limits, jumps, many noises and new units."""

import copy
import warnings

import pytest
import torch

import ctrsq
from ctrsq.benchmarks.optimality.stress import TwoSpeeds
from ctrsq.benchmarks.problems.formulas import Formulas, noise_of
from ctrsq.learning import Learner, Settings, units
from ctrsq.learning.cubature import lattice_rule, replay_rule
from ctrsq.learning.replay import rescaling
from ctrsq.learning.replay.density import TimeDensity
from ctrsq.learning.simulated import STRIDES
from ctrsq.rollout import Simulator, State

LINEAR = ctrsq.Linear()


def learn(env, risk=LINEAR, iterations=12, paths=128):
    learner = Learner(env, risk, settings=Settings(iterations=iterations, paths=paths))
    while not learner.done:
        learner.step()
    return learner


def drifting(size=1, steps=10, actions=None, **methods):
    methods = {"drift": lambda t, x, a: a, "diffusion": noise_of(*[0.3] * size)} | methods
    return Formulas([1.0] * size, 1.0, steps, actions or ctrsq.Reals(size), **methods)


def test_a_replay_is_unbiased_at_a_cost_free_of_the_number_of_noises():
    simulator = Simulator(drifting(60), dtype=torch.float64)
    noises, weights = replay_rule(simulator, torch.arange(15_000), directions=4)
    assert len(noises) == 9
    curvatures = torch.linspace(0, 2, 60).double()
    estimates = (weights * (noises[..., 0] + (curvatures * noises**2).sum(-1))).sum(0)
    assert estimates.mean() == pytest.approx(60.0)  # fifteen turns make a whole frame


def test_a_lattice_is_unbiased_and_sharper_for_a_rare_move():
    simulator, count = Simulator(drifting(2), dtype=torch.float64), 4000
    lattice, spherical = (
        (weights * (noises[..., 0] - 2).clamp(min=0)).sum(0)
        for noises, weights in (
            lattice_rule(simulator, count),
            replay_rule(simulator, torch.arange(count), directions=2),
        )
    )
    assert lattice.mean() == pytest.approx(0.0084907, rel=0.02)  # φ(2) − 2Φ(−2)
    assert lattice.std() < spherical.std() / 4


@pytest.mark.parametrize("market", ["lognormal", "heston"])
def test_only_a_step_that_is_far_from_linear_in_its_noise_gets_the_lattice(market):
    learner = Learner(ctrsq.Hedging(market=market, steps=10), ctrsq.CVaR(0.5))
    assert learner.source.rough == (market == "heston")


def test_more_states_are_drawn_at_the_times_where_the_increments_are_large():
    density, left = TimeDensity(torch.ones(1)), torch.linspace(1, 0.01, 96)
    for _ in range(20):
        density.record(left, torch.where(left > 0.9, 5.0, 1.0), torch.ones(96))
    first, middle = density(left, torch.tensor(False))[[0, 48]]
    assert first > 4 * middle and middle > 1


def test_one_state_is_replayed_with_one_noise_of_the_same_variance():
    env = ctrsq.Portfolio([0.1] * 3, [0.1, 0.2, 0.3], corr=0.0, steps=4)
    simulator = Simulator(env, dtype=torch.float64)
    start, end = simulator.start(1), torch.tensor([0.25], dtype=torch.float64)
    rule = replay_rule(simulator, torch.arange(1), directions=4)
    after, weights = simulator.replay(start, env.actions.center()[None, None], end, *rule)
    assert len(weights) == 3
    assert (weights * (after.x[..., 0] - 1.025) ** 2).sum() == pytest.approx(0.14 / 9 / 4)


def test_a_proportional_cost_gives_a_band_in_which_nothing_is_done():
    env = drifting(
        reward=lambda t, x, a: -a[:, 0].abs() - a[:, 0] ** 2 / 2,
        terminal_reward=lambda x: -(x[:, 0] ** 2),
    )
    # In the last step, a = −sign(x)·max(2|x| − 1, 0)/1.2.
    actions = learn(env, iterations=20).policy().act(0.9, [[0.2], [0.35], [1.1]])[:, 0]
    torch.testing.assert_close(actions, torch.tensor([0, 0, -1.0]).double(), atol=0.08, rtol=0)


def test_the_default_model_finds_two_separate_good_actions():
    policy = learn(TwoSpeeds(steps=10), iterations=25).policy()
    speeds = policy.act(0.9, [[-0.1], [0.5]])[:, 0]
    torch.testing.assert_close(speeds, torch.tensor([1.0, -1.0]).double(), atol=0.2, rtol=0)


@pytest.fixture(scope="module")
def hedger():
    return learn(ctrsq.Hedging(cost=0.01, steps=6), ctrsq.Exponential(1.0), iterations=30)


def test_inside_the_band_the_held_level_is_returned_exactly(hedger):
    positions = torch.linspace(0.101, 0.901, 41, dtype=torch.float64)
    x = torch.stack([100 + 0 * positions, positions, 0 * positions], 1)
    chosen = hedger.policy().act(15 / 365, x)[:, 0]
    assert 3 <= (chosen == positions).sum() <= 25
    assert chosen[0] > positions[0] + 0.1 and chosen[-1] < positions[-1] - 0.1


def test_a_state_that_only_adds_to_the_outcome_is_folded_into_the_reward(hedger):
    assert hedger.scales.additive.tolist() == pytest.approx([0, 0, 1], abs=1e-4)
    poor, rich = hedger.policy().act(0.04, [[101, 0.2, -50], [101, 0.2, 50]])
    assert poor == rich


@pytest.mark.parametrize(
    "change",
    [
        {"terminal_reward": lambda x: x[:, 1].clamp(min=-3)},
        {"reward": lambda t, x, a: -a.square().sum(1) + (x[:, 1] > 5) * 1e-3},
        {"drift": lambda t, x, a: a + x * x.new_tensor([0, 0.05])},
    ],
    ids=["a floor", "a far bonus", "interest"],
)
def test_a_state_that_does_anything_else_is_kept(change):
    plain = {"reward": lambda t, x, a: -a.square().sum(1), "terminal_reward": lambda x: x[:, 1]}
    assert Learner(drifting(2, **plain), LINEAR).scales.additive[1] == pytest.approx(1, abs=1e-4)
    assert Learner(drifting(2, **plain | change), LINEAR).scales.additive[1] == 0


class Seller(ctrsq.Env):
    """Each of four steps sells some of the stock, for the square root of the amount."""

    def next_state(self, t, x, a, dt, z):
        return x - a

    def reward(self, t, x, a):
        return 4 * (a[:, 0] + 0.01).sqrt()


def test_a_policy_keeps_limits_that_move_with_the_state():
    env = Seller([2.0], 1.0, 4, actions=ctrsq.Box(0, 2), limits=ctrsq.Limits(high_slope=[[1.0]]))
    policy = learn(env, iterations=25).policy()
    assert policy.act(0.0, [[2.0]]).item() == pytest.approx(0.5, abs=0.1)
    assert policy.act(0.75, [[0.3], [0.7]])[:, 0].tolist() == pytest.approx([0.3, 0.7], abs=0.01)
    assert policy.act(0.5, [[1e-3]]).item() <= 1e-3
    with warnings.catch_warnings(action="error"):  # a time between two steps is covered too
        policy.warn_if_uncovered(0.35, [[1.5]], 0.7)


def test_a_market_maker_finds_the_best_markup_from_weighted_jumps():
    env = ctrsq.MarketMaking(sigma=0.0, intensity=5.0, steps=10)
    quotes = learn(env, iterations=15).policy().act(0.5, [[0.0, 1.0]])
    torch.testing.assert_close(quotes, torch.full_like(quotes, 1 / 1.5), atol=0.05, rtol=0)


def test_a_fixed_step_is_kept_however_many_there_are():
    learner = learn(ctrsq.MarketMaking(intensity=5.0, steps=201), iterations=1, paths=8)
    assert learner.source.strides == 201 > learner.source.most_whole
    assert learner.policy().act(0.0, [[0.0, 0.0]]).isfinite().all()


@torch.no_grad()
def test_new_units_leave_the_policy_and_its_value_as_they_were():
    learner = learn(ctrsq.LinearQuadratic(steps=10), ctrsq.Exponential(1.0))
    source, scales = learner.source, learner.scales
    states = State.start(torch.linspace(0, 1.5, 9)[:, None], 0.5)
    action, value = learner.q(states).mode, learner.value(states).value

    stretched = copy.deepcopy(learner.q)
    assert stretched.stretch(3 * scales.action_unit)
    torch.testing.assert_close(stretched(states).mode, action, atol=0.02, rtol=0)
    torch.testing.assert_close(
        stretched(states)(action + 0.5), learner.q(states)(action + 0.5), atol=0, rtol=0.1
    )

    episodes = source.collect(learner.q, torch.full((256,), learner.plan.budget))
    seen = units.measure(scales, episodes, learner.payoff)
    wider = seen._replace(spread=2 * scales.spread, center=scales.center + scales.spread / 2)
    unit = scales.action_unit.clone()
    rescaling.rescale(source.fitter, wider, unit, episodes, learner.payoff, source.generator)
    assert scales.spread.equal(wider.spread)
    torch.testing.assert_close(learner.q(states).mode, action, atol=0.1, rtol=0)
    torch.testing.assert_close(learner.value(states).value, value, atol=0.05, rtol=0.05)


@torch.no_grad()
def test_a_few_paths_that_run_away_do_not_set_the_unit_of_money():
    learner = Learner(ctrsq.LinearQuadratic(steps=10), LINEAR)
    episodes = learner.source.collect(learner.q, torch.zeros(256))
    usual = units.measure(learner.scales, episodes, learner.payoff).outcome_spread
    episodes.ends.net_reward[:4] = -1e6
    assert units.measure(learner.scales, episodes, learner.payoff).outcome_spread < 3 * usual


def test_a_step_that_makes_the_policy_collapse_is_taken_back():
    learner = learn(ctrsq.LinearQuadratic(steps=10), iterations=6)
    before = learner.policy().act(0.0, [[1.0]]).item()
    with torch.no_grad():
        learner.q.net.linear.matrix[:, 1] += 3
        start = State.start(torch.ones(1, 1))
        assert learner.q(start).mode.item() > before + 5
        learner.source.collect(learner.q, torch.zeros(128))
        assert learner.q(start).mode.item() == pytest.approx(before, abs=0.3)


def test_a_diverging_problem_with_limited_actions_is_not_told_that_its_optimum_is_infinite():
    env = drifting(actions=ctrsq.Box(-1, 1), drift=lambda t, x, a: a + 40 * x**3)
    with pytest.raises(ctrsq.CtrsqError, match="a state that escapes"):
        learn(env)


@pytest.mark.parametrize(("growth", "finer"), [(-1.0, False), (-80.0, True)])
def test_only_a_stiff_system_gets_shorter_strides(growth, finer):
    learner = learn(ctrsq.LinearQuadratic(growth=growth, steps=400), iterations=1, paths=32)
    assert (learner.source.strides > STRIDES) == finer
