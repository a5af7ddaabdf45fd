import math

import pytest
import torch

from ctrsq.benchmarks.problems.textbook import PROBLEMS
from ctrsq.envs import Box, Env, Execution, LinearQuadratic, Portfolio
from ctrsq.errors import CtrsqWarning
from ctrsq.evaluation.gap import measure_gap
from ctrsq.evaluation.scoring import score_policies
from ctrsq.references import find_reference, grid, structured_parameters
from ctrsq.references.best_constant import constant
from ctrsq.references.mean_variance import exact_objective
from ctrsq.risk import CVaR, ExpectedUtility, Exponential, Linear, Log, MeanVariance, Power
from ctrsq.rollout import Simulator

STOCK = {"mu": [0.08], "sigma": [0.2], "cash_rate": 0.02}


def assert_attained(env, risk, reference, paths=20_000):
    score = score_policies(env, risk, {"best": reference.policy}, paths=paths)["best"]
    assert score.objective == pytest.approx(reference.value, abs=4 * score.objective_se)
    return score


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_benchmark_optima_are_reproduced(problem):
    env, risk = problem.env(), problem.risk()
    reference = find_reference(env, risk)
    tolerance = 1e-4 if "induction" in reference.method else 6e-6
    assert reference.value == pytest.approx(problem.optimum, abs=tolerance)
    assert reference.is_bound == (problem.name == "execution-mv")


def test_the_papers_eight_parameters():
    printed = {"P_x": 0.1910, "P_xx": 0.0030, "P_nl": 0.2049, "a0": 0.5902, "a1": -4.0984}
    printed |= {"sv": 0.0244, "c1e": -0.2189, "c2e": -0.0220}
    found = {name: value.item() for name, value in structured_parameters(Portfolio()).items()}
    assert found == pytest.approx(printed, abs=5e-5)


def continuous_optimum(env):
    """The paper's b + J(0, 1, −b, 1) at its best b, for α = 1 and T = 1."""
    p = structured_parameters(env)
    rate = p["P_xx"] + p["P_nl"]
    share = p["P_nl"] / rate * (1 - torch.exp(-2 * rate))
    budget = (share + p["c1e"].exp()) / (1 - share)
    value = -(budget**2) / 2 + (1 + budget) ** 2 * share / 2 + (1 + budget) * p["c1e"].exp()
    return float(value - p["c2e"].exp() / 2), float(budget)


def test_fine_grids_reach_the_continuous_time_solution():
    assert continuous_optimum(Portfolio()) == pytest.approx((1.457445, 1.713238), abs=1e-6)
    env, risk = Portfolio(steps=30_000), MeanVariance()
    reference = find_reference(env, risk)
    assert (reference.value, reference.budget) == pytest.approx((1.457445, 1.713238), abs=5e-6)
    halves = constant(torch.tensor([0.5, 0.5]))
    assert exact_objective(env, risk, halves) == pytest.approx(1.216839, abs=2e-6)


@pytest.mark.parametrize("cash_rate", [None, 0.02])
def test_parameters_of_many_assets_agree_with_the_discrete_solution(cash_rate):
    env = Portfolio([0.05, 0.1, 0.12], [0.1, 0.2, 0.3], -0.2, cash_rate, steps=5000)
    reference = find_reference(env, MeanVariance())
    assert continuous_optimum(env) == pytest.approx((reference.value, reference.budget), rel=5e-4)


@pytest.mark.parametrize(
    ("env", "risk"),
    [
        (LinearQuadratic(steps=10), Exponential(2.0)),
        (LinearQuadratic(steps=10, x0=-30.0, discount=2.0), Linear()),
        (Portfolio(steps=10, min_weight=-3), Power(3.0)),
        (Portfolio(**STOCK, x0=1e5, horizon=20, contribution=1e4, steps=4), MeanVariance(1e-5)),
        (Portfolio(**STOCK, x0=0, horizon=5, contribution=1.0, steps=5), MeanVariance()),
    ],
)
def test_the_grid_agrees_with_each_closed_form(env, risk):
    closed = find_reference(env, risk)
    assert "induction" not in closed.method
    assert grid.solve(env, risk).value == pytest.approx(closed.value, rel=2e-5)
    assert_attained(env, risk, closed)


@pytest.mark.parametrize("risk", [Exponential(2.0), Linear(), MeanVariance(2.0)])
def test_execution_policies_attain_their_value_and_budget(risk):
    env = Execution(steps=10, discount=0.0 if isinstance(risk, MeanVariance) else 0.3)
    reference = find_reference(env, risk)
    score = assert_attained(env, risk, reference)
    assert score.budget == pytest.approx(reference.budget, abs=0.01)


def test_merton_without_limits_is_the_textbook_mix():
    env = Portfolio([0.06, 0.08, 0.1], [0.15, 0.2, 0.3], 0.3, 0.02)
    state = Simulator(env, dtype=torch.float64).start(1)
    weights = find_reference(env, Power(4.0)).policy(state)[0]
    torch.testing.assert_close(
        weights[:-1], structured_parameters(env)["a1"] / 4, atol=2e-3, rtol=0
    )


def test_a_users_utility_matches_the_built_in_one():
    env = Portfolio(steps=5, min_weight=-1)
    mine = find_reference(env, ExpectedUtility(torch.log))
    assert mine.value == pytest.approx(find_reference(env, Log()).value, abs=1e-6)


def test_the_grid_follows_the_unit_of_money():
    def value(unit):
        env = Portfolio(
            **STOCK, min_weight=0, x0=unit, contribution=unit / 10, horizon=20, steps=10
        )
        return find_reference(env, Exponential(0.5 / unit)).value / unit

    assert value(1e5) == pytest.approx(value(1.0), rel=1e-5)


def test_one_step_of_cvar_is_the_gaussian_formula():
    first = torch.linspace(0, 1, 1001, dtype=torch.float64)
    std = torch.hypot(0.1 * first, 0.12 * (1 - first))
    best = float((1.25 - 0.1 * first - 1.754983 * std).max())
    found = find_reference(Portfolio(min_weight=0, steps=1), CVaR(0.1))
    assert found.value == pytest.approx(best, abs=2e-5)


def test_a_kink_that_cash_keeps_sharp_is_resolved():
    env = Portfolio(**STOCK, min_weight=0, steps=5)
    assert find_reference(env, CVaR(0.1)).value == pytest.approx(1.004**5, abs=1e-4)


def test_many_steps_are_extrapolated_and_say_so():
    env, risk = Portfolio(min_weight=-3, steps=300), Power(3.0)
    reference = grid.solve(env, risk)
    assert "extrapolated" in reference.method
    assert reference.value == pytest.approx(find_reference(env, risk).value, abs=1e-5)


class TwoPeaks(Env):
    """The reward has a broad peak of 0.9 at a = −1 and a narrow one of 1 at a = 1.5."""

    def drift(self, t, x, a):
        return torch.zeros_like(x)

    def diffusion(self, t, x, a):
        return (x @ torch.zeros(1, 1) + 1)[:, :, None]  # a float32 constant, as users write them

    def reward(self, t, x, a):
        return torch.maximum(0.9 - (a[:, 0] + 1) ** 2, 1 - 8 * (a[:, 0] - 1.5) ** 2)


def test_the_higher_of_two_peaks_is_found():
    env = TwoPeaks([0.0], 1.0, steps=5, actions=Box([-2.0], [2.0]))
    assert find_reference(env, Linear()).value == pytest.approx(1.0, abs=1e-5)


class Taxed(Portfolio):
    def terminal_reward(self, x):
        return x[:, 0] - 0.25


class Renamed(Portfolio):
    pass


class Coins(Portfolio):
    def draw_noise(self, out, generator):
        return out.bernoulli_(generator=generator).mul_(2).sub_(1)


def test_subclasses_get_a_closed_form_only_if_it_still_holds():
    plain = find_reference(Portfolio(steps=5), MeanVariance())
    assert find_reference(Renamed(steps=5), MeanVariance()).method == plain.method
    taxed = find_reference(Taxed(steps=5), MeanVariance())
    assert taxed.value == pytest.approx(plain.value - 0.25, abs=1e-5)


@pytest.mark.parametrize(
    ("env", "risk"),
    [
        (Coins(steps=5), MeanVariance()),
        (Coins(steps=5, min_weight=0), Log()),
        (Portfolio(steps=5), Linear()),  # leverage without end
        (LinearQuadratic(steps=10), Exponential(20.0)),  # every policy scores −∞
        (Execution(), CVaR()),
        (Portfolio(steps=2, min_weight=0.5, max_weight=0.5 + 1e-9), CVaR()),
        (Portfolio([0.1] * 3, [0.2] * 3, min_weight=0), CVaR()),
    ],
)
def test_no_reference_rather_than_a_wrong_one(env, risk):
    assert find_reference(env, risk) is None


def test_the_gap_of_an_affine_policy_is_exact():
    env, risk = Portfolio(steps=50), MeanVariance()
    reference = find_reference(env, risk)
    assert reference.value == pytest.approx(1.455832, abs=1e-6)
    mean, square = 1.004**50, (1.004**2 + 0.0061 / 50) ** 50
    halves = measure_gap(env, risk, constant(torch.tensor([0.5, 0.5])), reference)
    assert halves == pytest.approx((reference.value - mean + (square - mean**2) / 2, 0.0))
    assert measure_gap(env, risk, reference.policy, reference) == pytest.approx((0, 0), abs=1e-12)


def test_a_small_gap_under_cvar_is_seen_and_agrees_with_simulation():
    env, risk = Portfolio(steps=10, min_weight=-1), CVaR(0.1)
    reference = find_reference(env, risk)

    def nudged(state):
        return env.actions.project(reference.policy(state) + torch.tensor([0.05, -0.05]))

    gap, error = measure_gap(env, risk, nudged, reference)
    assert 5 * error < gap < 1e-3
    scores = score_policies(env, risk, {"a": reference.policy, "b": nudged}, paths=100_000)
    simulated, se = scores["a"].minus(scores["b"])
    assert gap == pytest.approx(simulated, abs=4 * math.hypot(se, error))


def test_a_policy_that_remembers_its_rewards_is_simulated():
    env, risk = LinearQuadratic(steps=10), Linear()
    reference = find_reference(env, risk)

    def anxious(state):
        return reference.policy(state) + state.net_reward[:, None]

    gap, se = measure_gap(env, risk, anxious, reference, paths=4000)
    assert gap > 10 * se > 0


class Narrow(TwoPeaks):
    def drift(self, t, x, a):
        if x.abs().max() > 3:
            raise ValueError("out of range")
        return super().drift(t, x, a)


def test_an_env_that_fails_on_the_grid_is_named():
    with pytest.warns(CtrsqWarning, match="Narrow.drift raised ValueError.*out of range"):
        assert find_reference(Narrow([0.0], 1.0, 5, actions=Box([-2.0], [2.0])), Linear()) is None


def test_a_fault_of_the_solver_is_not_taken_for_a_missing_reference(monkeypatch):
    env = TwoPeaks([0.0], 1.0, steps=2, actions=Box([-2.0], [2.0]))
    reference = find_reference(env, Linear())
    monkeypatch.setattr("ctrsq.references.numerics.induction.Induction.run", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        find_reference(env, Linear())
    with pytest.raises(ZeroDivisionError):
        measure_gap(env, Linear(), reference.policy, reference)
