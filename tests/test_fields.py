"""The textbook problems keep the contract, and their stored scores are those of today's code."""

import math

import pytest
import torch

from ctrsq.benchmarks.fields import GROUPS, PROBLEMS, shortfall
from ctrsq.benchmarks.fields.solver import solve
from ctrsq.envs.contract import check_dynamics, check_rewards


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_keeps_the_contract_and_has_a_confirmed_gain(name):
    problem = PROBLEMS[name]
    env, stored = problem.env(), problem.stored
    check_rewards(env, torch.zeros(1))
    assert check_dynamics(env, torch.zeros(1)) >= 1
    assert name in GROUPS[problem.group] and problem.optimum > problem.constant
    assert abs(stored["coarse"]) < 0.005 and stored["noise"] < 0.02


def test_the_solver_earns_the_stored_optimum():
    act, value = solve(PROBLEMS["fishery"], 0.5)
    share, error = shortfall("fishery", act)
    assert value == pytest.approx(3.141, abs=0.01)
    assert abs(share) < 0.002 and error < 1e-4


def test_exercising_the_put_at_once_misses_the_whole_gain():
    assert PROBLEMS["american-put"].optimum == pytest.approx(4.478, abs=0.005)
    assert shortfall("american-put", lambda t, x, y: torch.ones(len(x), 1))[0] == pytest.approx(1)


def test_a_policy_that_overflows_is_infinitely_short():
    assert shortfall("detour", lambda t, x, y: x * math.nan) == (math.inf, math.inf)
