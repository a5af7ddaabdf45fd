import numpy as np
import pytest
import torch
from scipy import optimize

import ctrsq
from ctrsq.benchmarks.finance.costs import ROWS
from ctrsq.benchmarks.finance.rebalancing_judge import follow
from ctrsq.benchmarks.finance.rebalancing_peers import ignoring_costs, optimum
from ctrsq.envs import Portfolio
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.evaluation.scoring import score_policies
from ctrsq.learning import Learner, Settings
from ctrsq.models import MLP, Policy, Problem, Scales
from ctrsq.models.action_values.thresholded import Thresholded
from ctrsq.references import find_reference
from ctrsq.references.numerics.search import sum_constraints
from ctrsq.rollout import Simulator, State

STOCK = {"mu": [0.08], "sigma": [0.2], "cash_rate": 0.02, "min_weight": 0, "horizon": 5}
THREE = {"mu": [0.06, 0.08, 0.1], "sigma": [0.15, 0.2, 0.3], "corr": 0.3, "steps": 12}


def step(env, x, a, z):
    x, a, z = (torch.tensor([each], dtype=torch.float64) for each in (x, a, z))
    t = torch.zeros(1, dtype=torch.float64)
    return env.next_state(t, x, a, t + env.horizon / env.steps, z)[0].tolist()


def test_a_step_pays_for_the_assets_trades_and_then_grows():
    env = Portfolio([0.1, 0.0], [0.2, 0.1], cash_rate=0.0, steps=1, cost=[0.01, 0.02])
    assert env.x0 == [1, 0, 0, 1] and env.schema.held == [1, 2, 3]
    kept, amounts = 1 - 0.01 * 0.3 - 0.02 * 0.1, np.array([0.5 * 1.3, 0.2 * 0.8, 0.3])
    expected = [100 * kept * amounts.sum(), *amounts / amounts.sum()]
    assert step(env, [100, 0.2, 0.3, 0.5], [0.5, 0.2, 0.3], [1, -2]) == pytest.approx(expected)


def test_a_contribution_is_free_only_as_cash():
    flat = {"mu": [0, 0], "sigma": [0.1, 0.1], "steps": 1, "cost": 0.01, "contribution": 1, "x0": 0}
    with_cash = Portfolio(cash_rate=0.0, **flat)
    assert step(with_cash, [0, 0, 0, 1], [0.5, 0.5, 0], [0, 0]) == pytest.approx([1, 0, 0, 1])
    assert step(Portfolio(**flat), [0, 0, 1], [0.4, 0.6], [0, 0]) == pytest.approx([0.99, 0.4, 0.6])


def test_at_no_cost_wealth_moves_as_without_the_key():
    def outcomes(env):
        simulator = Simulator(env, dtype=torch.float64)
        weights = torch.tensor([[0.5, 0.7, -0.2]], dtype=torch.float64).repeat(8, 1)
        return simulator.outcomes(lambda state: weights, simulator.start(8))

    plain, free = Portfolio(**THREE), Portfolio(**THREE, cost=0)
    assert outcomes(free).allclose(outcomes(plain))
    assert plain.x0 == [1] and "cost" not in plain.arguments()
    assert not plain.overrides("next_state") and not free.self_financing


def test_costs_and_starting_weights_go_by_name_and_are_stored():
    env = Portfolio(**THREE, cost={"asset 2": 0.02, "others": 0.001}, start_weights={"asset 1": 1})
    twin = ctrsq.Env.from_spec(env.spec())
    assert (twin.cost, twin.x0) == ([0.001, 0.02, 0.001], [1, 1, 0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": -0.01}, "cost must be at least 0"),
        ({"cost": 0.5}, "cost is a share .* 0.001"),
        ({"cost": "1%"}, "cost is a fraction, not a percentage"),
        ({"cost": [0.01] * 4, "cash_rate": 0.0}, "cost has 4 entries for 3 asset"),
        ({"cost": {"asset 1": 0.01}}, "cost leaves out asset 2, asset 3"),
        ({"cost": {"aset 1": 0.01, "others": 0}}, "cost names aset 1.*asset 1"),
        ({"cost": {"others": 2}}, "cost.others is a share"),
        ({"start_weights": [1, 0, 0]}, "start_weights .* set cost"),
        ({"cost": 0.01, "start_weights": [60, 40, 0]}, "start_weights must add up to 1"),
        ({"cost": 0.01, "start_weights": [0.6, 0.4]}, "start_weights has 2 entries"),
    ],
)
def test_bad_input_names_its_key(options, message):
    with pytest.raises(CtrsqError, match=message):
        Portfolio(**THREE, **options)


def test_a_cost_that_may_be_a_percentage_is_doubted():
    with pytest.warns(CtrsqWarning, match="For 0.1%, write 0.001"):
        Portfolio(cost=0.1)


def test_a_drift_that_a_cost_would_ignore_is_refused():
    class Taxed(Portfolio):
        def drift(self, t, x, a):
            return 0.7 * super().drift(t, x, a)

    with pytest.raises(CtrsqError, match=r"Taxed\.drift would be ignored"):
        Taxed(cost=0.01)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"min_weight": 0, "max_weight": 0.4},
        {
            "groups": {"pair": ["asset 1", "asset 3"]},
            "min_weight": {"others": 0, "pair": 0.45},
            "max_weight": {"pair": 0.55},
        },
    ],
)
def test_the_soft_threshold_is_the_peak_of_q(limits):
    env = Portfolio(**THREE, cash_rate=0.0, cost=0.01, **limits)
    scales, generator = Scales(Problem.of(env, ctrsq.Log())), torch.Generator().manual_seed(0)
    present, aim, band, stiffness = torch.rand(4, 8, 4, generator=generator, dtype=torch.float64)
    present, band, stiffness = present / present.sum(1, True), band / 5, (3 * stiffness).exp()
    values = Thresholded(scales, State.start(present), present, aim, band, stiffness)
    assert values.mode.allclose(env.actions.project(values.mode), atol=1e-9)
    assert (values.mode == present).any()
    both = np.hstack([np.eye(4), -np.eye(4)])  # from purchases and sales to changes
    for w, y, b, k, mode in torch.stack([present, aim, band, stiffness, values.mode], 1).numpy():
        limited = [optimize.LinearConstraint(np.eye(4), env.actions.low, env.actions.high)]
        best = optimize.minimize(
            lambda u, w=w, y=y, b=b, k=k: k @ ((w + both @ u - y) ** 2 / 2 + b * (abs(both) @ u)),
            np.zeros(8),
            method="SLSQP",
            bounds=[(0, None)] * 8,
            constraints=[
                optimize.LinearConstraint(each.A @ both, each.lb - each.A @ w, each.ub - each.A @ w)
                for each in sum_constraints(env.actions, np.ones(4)) + limited * bool(limits)
            ],
            tol=1e-12,
        )
        assert mode == pytest.approx(w + both @ best.x, abs=5e-4)


def test_a_flat_q_makes_no_trade():
    env = Portfolio(**STOCK, cost=0.01)
    q, start = (
        MLP().q_function(Scales(Problem.of(env, ctrsq.Log())).float()),
        torch.tensor([env.x0]),
    )
    q.scales.action_unit.fill_(0.2)
    assert q(State.start(start)).mode[0, 0] > 0.3
    q.context.net.body.output.matrix.detach()[-2:, -1] = -100  # the curvature and the kink
    assert q(State.start(start)).mode[0, 0] < 1e-6


def test_the_reference_has_the_known_optimum_and_mertons_at_no_cost():
    risk = ctrsq.Power(3)
    reference = find_reference(Portfolio(**STOCK, steps=60, cost=0.01), risk)
    assert reference.value == pytest.approx(1.18422, abs=1e-5)
    free, plain = (find_reference(Portfolio(**STOCK, steps=60, cost=c), risk) for c in (0, None))
    assert free.value == pytest.approx(plain.value, abs=1e-6)


def test_the_benchmarks_own_accounts_confirm_the_reference():
    env = ROWS["one-stock"].env()
    best, blind = (follow(env, peer(env)[0], 2048, 0) for peer in (optimum, ignoring_costs))
    lead, error = best.minus(blind)
    assert best.value == pytest.approx(1.18422, abs=1e-4)
    assert lead > 50 * error and best.turnover < blind.turnover / 5


@pytest.fixture(scope="module")
def trained():
    env = Portfolio(**STOCK, steps=10, cost=0.01)
    learner = Learner(env, ctrsq.Power(3), settings=Settings(paths=64))
    while not learner.done:
        learner.step()
    return env, learner.policy()


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_one_policy_nears_the_optimum_from_any_start(trained, start):
    env = Portfolio(**STOCK, steps=10, cost=0.01, start_weights=[start, 1 - start])
    reference, risk = find_reference(env, ctrsq.Power(3)), ctrsq.Power(3)
    actors = {"learned": trained[1], "optimum": reference.policy}
    actors["mix"] = lambda state: torch.full_like(state.x[:, 1:], 0.5)
    scores = score_policies(env, risk, actors, paths=4096)
    gap, gain = (scores["optimum"].minus(scores[name])[0] for name in ("learned", "mix"))
    assert abs(gap) < 0.1 * gain


def test_a_stored_policy_keeps_a_weight_inside_its_band(trained):
    policy = Policy.from_data(trained[1].to_data())
    x = torch.tensor([[1, 0.1, 0.9], [1, 0.5, 0.5], [1, 0.9, 0.1]], dtype=torch.float64)
    low, kept, high = policy.act(1.0, x)[:, 0].tolist()
    assert 0.35 < low < kept == 0.5 < high < 0.65
