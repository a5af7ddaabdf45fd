import numpy as np
import pytest
import torch

pytest.importorskip("gymnasium")

import gymnasium
from gymnasium.utils.env_checker import check_env

from ctrsq.envs import Box, Env, Execution, LinearQuadratic, Portfolio
from ctrsq.errors import CtrsqError
from ctrsq.gym import GymEnv, GymVectorEnv
from ctrsq.risk import CVaR, Exponential, Log, MeanVariance
from ctrsq.rollout import Simulator


class Steered(Env):
    """Without noise, and with one action limited on one side only."""

    def __init__(self):
        super().__init__([0.0], 2.0, 6, 0.3, actions=Box([0.0, -1.0], [float("inf"), 3.0]))

    def drift(self, t, x, a):
        return a[:, :1] - a[:, 1:] * x

    def diffusion(self, t, x, a):
        return 0 * x[:, :, None]

    def reward(self, t, x, a):
        return t * x[:, 0] - a[:, 0]


THREE = {"mu": [0.05, 0.1], "sigma": [0.1, 0.2], "cash_rate": 0.01, "steps": 6}
CASES = {
    "unlimited": (Portfolio(steps=6), MeanVariance()),
    "limited": (Portfolio(**THREE, min_weight=0, max_weight=0.6), CVaR(0.1)),
    "no budget": (Portfolio(steps=6, min_weight=0), Log()),
    "no wealth": (Portfolio(steps=6, x0=0, contribution=1.0), MeanVariance()),
    "discounted": (LinearQuadratic(steps=6), MeanVariance()),
    "execution": (Execution(steps=6), Exponential(0.01)),
    "custom": (Steered(), CVaR(0.2)),
}
every_case = pytest.mark.parametrize(("env", "risk"), CASES.values(), ids=CASES)


def play(batch, predict, seed=0):
    observation, _ = batch.reset(seed=seed)
    rewards, ended = [], [False]
    while not ended[0]:
        observation, reward, ended, truncated, info = batch.step(predict(observation))
        assert observation in batch.observation_space and not truncated.any()
        rewards.append(reward)
    return np.array(rewards), info["outcome"]


@every_case
@pytest.mark.filterwarnings("error")
def test_gymnasium_accepts_it(env, risk):
    check_env(GymEnv(env, risk), skip_render_check=True)


@every_case
@pytest.mark.parametrize("shaped", [True, False])
def test_rewards_sum_to_the_terminal_utility(env, risk, shaped):
    batch = GymVectorEnv(env, risk, 16, action_range=2.0, shaped=shaped)
    batch.action_space.seed(0)
    rewards, outcome = play(batch, lambda _: batch.action_space.sample())
    assert len(rewards) == env.steps
    assert rewards[:-1].any() == shaped
    expected = risk.utility(torch.from_numpy(outcome) - batch.budget)
    np.testing.assert_allclose(rewards.sum(0), expected, atol=1e-9)


def test_the_actor_repeats_what_the_agent_did():
    env = Steered()
    batch = GymVectorEnv(env, CVaR(), 2, budget=0.7, action_range=1.0)

    def predict(observation):
        return np.sin(observation[:, :2] + observation[:, 2:])

    simulator = Simulator(env)
    replayed = simulator.outcomes(batch.actor(predict), simulator.start(2))
    np.testing.assert_allclose(replayed, play(batch, predict)[1], rtol=1e-5)


@every_case
def test_any_scaled_action_lands_in_the_action_set(env, risk):
    scaled = 3 * torch.randn(64, env.actions.dimension, generator=torch.Generator().manual_seed(0))
    action = GymEnv(env, risk).actor(lambda _: scaled)(Simulator(env).start(64))
    assert action.isfinite().all()
    torch.testing.assert_close(action, env.actions.project(action), atol=1e-4, rtol=1e-4)


def test_scaled_actions_span_a_box_and_stop_at_the_range():
    actor = GymEnv(Steered(), CVaR(), action_range=5.0).actor(lambda _: [[-1, -1], [9, 9]])
    assert actor(Simulator(Steered()).start(2)).tolist() == [[0, -1], [5, 3]]


def test_observations_do_not_depend_on_the_unit_of_money():
    seen = []
    for x0 in (1.0, 1e5):
        single = GymEnv(Portfolio(steps=6, x0=x0), MeanVariance(1 / x0))
        single.reset(seed=1)
        seen.append([single.step([0.3])[0] for _ in range(6)])
    np.testing.assert_allclose(*seen, atol=1e-4)
    assert 0.2 < np.std(np.array(seen)[..., 1]) < 3


def test_seeds_repeat_and_episodes_restart_under_a_wrapper():
    batch = GymVectorEnv(*CASES["unlimited"], 4)
    hold = np.zeros((4, 1))
    first, again, other = (play(batch, lambda _: hold, seed)[1] for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    recorded = gymnasium.wrappers.vector.RecordEpisodeStatistics(batch)
    recorded.reset(seed=0)
    for _ in range(6 + 1 + 6):
        recorded.step(hold)
    assert list(recorded.length_queue) == [6] * 8
    assert len(set(recorded.return_queue)) == 8


def test_misuse_is_named():
    single = GymEnv(*CASES["unlimited"])
    with pytest.raises(CtrsqError, match="reset"):
        single.step([0.0])
    single.reset()
    with pytest.raises(CtrsqError, match="shape"):
        single.step([0.0, 0.0])
    with pytest.raises(CtrsqError, match="NaN"):
        single.step([float("nan")])
    with pytest.raises(CtrsqError, match="no budget"):
        GymEnv(*CASES["no budget"], budget=1.0)
    with pytest.raises(CtrsqError, match="risk measure"):
        GymEnv(Execution(), "cvar")
    with pytest.raises(CtrsqError, match="positive outcomes"):
        play(GymVectorEnv(Portfolio(steps=6), Log(), 64), lambda _: np.ones((64, 1)))
    with pytest.raises(CtrsqError, match="action_range"):
        play(GymVectorEnv(Execution(steps=6), Exponential(2), 1), lambda _: [[-1.0]])
