import math

import pytest
import torch

from ctrsq.envs import Env, Execution, LinearQuadratic, Portfolio, Reals
from ctrsq.errors import CtrsqError
from ctrsq.rollout import Simulator


class Plane(Env):
    def __init__(self):
        super().__init__([1.0, 2.0], 1.0, actions=Reals(1))

    def drift(self, t, x, a):
        return -x

    def diffusion(self, t, x, a):
        return x[:, :, None]


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [
        (
            "drift",
            lambda t, x, a: a,
            r"Plane.drift must return shape \[B, d\] = \[7, 2\].*\[7, 1\]",
        ),
        ("diffusion", lambda t, x, a: t, r"Plane.diffusion .*\[B, d, n\].*gave \[7\]"),
        ("reward", lambda t, x, a: a, r"Plane.reward .*\[B\] = \[7\].*gave \[7, 1\]"),
        ("terminal_reward", lambda x: 0.0, "terminal_reward must return a tensor"),
        ("drift", lambda t, x, a: x * t, "drift failed on inputs of shape"),
        ("drift", lambda t, x, a: x / 0, "drift returns NaN or infinity"),
        ("drift", lambda t, x, a: x.mul_(2), "in place"),
    ],
)
def test_a_broken_contract_names_the_method(method, broken, message):
    env = Plane()
    setattr(env, method, broken)
    with pytest.raises(CtrsqError, match=message):
        Simulator(env)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Simulator(Env([0.0], 1.0, actions=Reals(1))), "defines no drift"),
        (lambda: Env([0.0], 1.0, actions=(-1, 1)), "ctrsq.Box"),
        (lambda: Portfolio(steps=0), "steps must be at least 1"),
        (lambda: Portfolio(steps=10**9), "past the limit"),
        (lambda: Portfolio(horizon=-1), "horizon must be positive"),
        (lambda: Portfolio(mu=[0.1, 0.2, 0.3]), "mu has 3 entries, but sigma has 2"),
        (lambda: Portfolio(mu=[0.1, math.nan]), "mu must be a finite"),
        (lambda: Portfolio(sigma=[0.1, 0.0]), "cash_rate"),
        (lambda: Portfolio(mu=0.1, sigma=0.2), "One asset"),
        (lambda: Portfolio(corr=1.0), "not positive definite"),
        (lambda: Portfolio(corr=[[1, 0.1], [0.2, 1]]), "symmetric"),
        (lambda: Portfolio(x0=0), "x0 must be positive"),
        (lambda: LinearQuadratic(discount=-1), "discount"),
        (lambda: Execution(impact=0), "impact must be positive"),
    ],
)
def test_bad_arguments_are_named(mistake, message):
    with pytest.raises(CtrsqError, match=message):
        mistake()


def test_a_portfolio_has_the_stated_mean_and_variance():
    env = Portfolio([0.1, 0.2], [0.3, 0.4], corr=-0.5, cash_rate=0.02, contribution=7.0)
    arguments = torch.zeros(1), torch.tensor([[10.0]]), torch.tensor([[1.0, 0.5, -0.5]])
    assert env.drift(*arguments).item() == pytest.approx(10 * 0.19 + 7)
    assert env.diffusion(*arguments).square().sum().item() == pytest.approx(100 * 0.07)


@pytest.mark.parametrize(
    "env",
    [Portfolio(corr=0.2, cash_rate=0.01, min_weight=0), LinearQuadratic(x0=2), Execution(3.0)],
    ids=lambda env: type(env).__name__,
)
def test_a_built_in_env_is_rebuilt_from_plain_data(env):
    rebuilt = Env.from_spec(env.spec())
    assert (rebuilt.spec(), rebuilt.x0) == (env.spec(), env.x0)


def test_a_users_env_is_not_rebuilt():
    with pytest.raises(CtrsqError, match="your own code"):
        Env.from_spec(Plane().spec())
