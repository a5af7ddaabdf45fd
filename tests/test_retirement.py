"""The retiree's markets, accounts and limits, the reference, and the 4% rule."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from ctrsq import CtrsqError, CtrsqWarning, CVaR, Env, Linear, Retirement, Settings
from ctrsq.benchmarks.finance import retiree_paths, retirees
from ctrsq.envs.actions import ActionSet
from ctrsq.envs.retirement.markets import Kou
from ctrsq.evaluation import spending
from ctrsq.evaluation.scoring import score_policies
from ctrsq.learning import Learner
from ctrsq.references import find_reference
from ctrsq.references.best_constant import best_constant, constant
from ctrsq.rollout import Simulator, State

pytestmark = pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")

THREE = {"mu": [0.07, 0.05, 0.02], "sigma": [0.2, 0.1, 0.05], "corr": 0.3}


def roll(env, actor, paths=64):
    simulator = Simulator(env, dtype=torch.float64)
    return simulator.rollout(actor, simulator.start(paths))


def monthly(years=12, seed=0):
    dates = pd.date_range("2000-01-31", periods=12 * years + 1, freq="ME", name="Date")
    steps = np.random.default_rng(seed).normal(0.006, [0.04, 0.01], (len(dates), 2))
    table = pd.DataFrame(100 * np.exp(steps.cumsum(0)), dates, ["A", "B"])
    return table.assign(CPI=100 * 1.03 ** (np.arange(len(dates)) / 12))


def test_a_years_returns_have_kous_moments_and_only_the_diffusions_correlate():
    jumps = {"jump_intensity": [0.3, 4], "jump_up_chance": [0.2, 0.6], "jump_up_rate": [9, 16]}
    env = Retirement(mu=[0.08, 0.02], sigma=[0.15, 0.05], corr=-0.6, jump_down_rate=7, **jumps)
    sobol = torch.quasirandom.SobolEngine(env.market.noises, scramble=True, seed=0)
    growth = env.market.growth(torch.special.ndtri(sobol.draw(2**17, dtype=torch.float64)))
    assert growth.mean(0).log().tolist() == pytest.approx([0.08, 0.02], abs=2e-4)
    variances = [0.15**2 + 0.3 * (0.4 / 81 + 1.6 / 49), 0.05**2 + 4 * (1.2 / 256 + 0.8 / 49)]
    covariance = torch.cov(growth.log().T)
    assert covariance.diag().tolist() == pytest.approx(variances, rel=2e-3)
    assert float(covariance[0, 1]) == pytest.approx(-0.6 * 0.15 * 0.05, rel=0.02)


def test_a_tiny_diffusion_beside_jumps_still_gives_rising_quantiles():
    quantiles = Kou(0.05, 1e-6, 0.3).quantiles(1e-6)
    assert (np.diff(quantiles) >= 0).all() and abs(np.median(quantiles)) < 1e-3


def test_the_accounts_with_saving_income_a_fee_and_a_debt():
    flows = {"saving_years": 2, "contribution": 20, "income": 7, "income_delay": 2}
    env = Retirement(30, 4, 30, 50, fee=0.01, debt_spread=0.05, cash_rate=0.02, kappa=3, **flows)
    states, actions = roll(env, constant(torch.tensor([45.0, 0.0, 1.0])), 1)
    wealth, taken = 30.0, []
    for year, inflow in enumerate([20, 20, 0, 0, 7, 7, 7]):
        taken.append(0 if year < 2 else min(45, max(30, wealth + inflow)))
        wealth += inflow - taken[-1]
        wealth *= 1 if year == 6 else math.exp(0.02) * (0.99 if wealth > 0 else math.exp(0.05))
    assert actions[:, 0, 0].tolist() == pytest.approx(taken) and wealth < 0
    assert states.at(-1).payoff(env).item() == pytest.approx(3 * wealth)


def test_the_withdrawal_is_held_between_the_floor_and_wealth():
    env, x = Retirement(), torch.tensor([[-5.0], [20], [41], [900]])
    low, high = env.limits.bounds(x, env.actions, torch.zeros(4))
    assert low[:, 0].tolist() == [35] * 4 and high[:, 0].tolist() == [35, 35, 41, 60]


def test_the_action_set_ties_only_the_weights():
    actions = Retirement(**THREE, max_weight={"asset 1": 0.5}).actions
    actions = ActionSet.from_spec(actions.spec())
    nearest = actions.project(torch.tensor([70.0, 9.0, 0.2, 0.1, -3.0]))
    assert nearest.tolist() == pytest.approx([60, 0.5, 0.3, 0.2, 0], abs=1e-6)
    assert actions.complete(torch.tensor([5.0, 1, 2, 3])).tolist() == [5, 1, 2, 3, -6]
    assert actions.common_unit(torch.tensor([9.0, 1, 2, 2, 3])).tolist() == [9, 2, 2, 2, 2]


def test_the_env_agrees_with_a_simulator_that_shares_no_code():
    def rule(state):
        share = (1.2 - state.x / 1000).clamp(0, 1)
        return torch.cat([state.x / (32 - state.t[:, None]) + 10, share, 1 - share], 1)

    case = retirees.ROWS["retiree-bonds"][0]
    own = score_policies(case.env(), CVaR(0.05), {"rule": rule}, paths=60_000)["rule"]
    rules = {"rule": retirees.as_rule(rule)}
    terms = retiree_paths.terms(rules, case.market, case.kappa, 60_000, 0)["rule"]
    error = math.hypot(own.objective_se, terms.std() / math.sqrt(len(terms)))
    assert own.objective == pytest.approx(terms.mean(), abs=3 * error) and error < 1.5


def test_induction_gives_a_published_optimum():
    case = retirees.ROWS["retiree-bonds"][1]
    reference = find_reference(case.env(), CVaR(0.05))
    assert reference.value == pytest.approx(case.published, abs=0.4) and not reference.is_bound


@pytest.mark.parametrize("market", [THREE, {"prices": monthly(), "inflation": "CPI"}])
def test_the_references_policy_attains_its_value(market, monkeypatch):
    monkeypatch.setattr("ctrsq.references.numerics.mixes.POINTS", 2**13)
    flows = {"saving_years": 1, "contribution": 30, "income": [0, 5, 10, 5], "fee": 0.02}
    env = Retirement(90, 3, kappa=2, debt_spread=0.1, **flows, **market)
    reference = find_reference(env, CVaR(0.1))
    score = score_policies(env, CVaR(0.1), {"best": reference.policy}, paths=40_000)["best"]
    assert score.objective == pytest.approx(reference.value, abs=3 * score.objective_se + 0.05)
    assert reference.is_bound


def test_induction_does_not_call_a_blurred_sure_ending_the_optimum():
    env = Retirement(100, 2, saving_years=1, contribution=20, kappa=5)
    frugal = {"frugal": constant(torch.tensor([35.0, 0, 1]))}
    sure = score_policies(env, CVaR(0.05), frugal, paths=4)["frugal"].objective
    reference = find_reference(env, CVaR(0.05))
    assert reference.is_bound and 0.97 * sure < reference.value < sure


def test_the_best_constant_action_may_be_a_far_corner(monkeypatch):
    monkeypatch.setattr("ctrsq.references.best_constant._PATHS", 128)
    assert best_constant(Retirement(), CVaR(0.05)).tolist() == pytest.approx([35, 0, 1], abs=0.02)


def test_the_rule_spends_four_percent_of_the_wealth_at_retirement():
    env = Retirement(1000, 3, 0, 1000, saving_years=2, income=5)
    rule = spending.FourPercentRule(env, torch.tensor([0.6, 0.4]))
    for paths in (8, 16):  # it forgets the batch before
        states, actions = roll(env, rule, paths)
        torch.testing.assert_close(actions[2:, :, 0], (0.04 * states.x[2, :, 0] + 5).expand(4, -1))
        assert not actions[:2, :, 0].any()


def test_running_out_counts_a_debt_that_is_later_repaid():
    env = Retirement(50, 3, cash_rate=0, income=[0, 0, 200, 0])
    lifetimes = spending.Lifetimes.of(env, constant(torch.tensor([35.0, 0, 1])), 0, paths=20)
    figures = lifetimes.figures(env)
    assert lifetimes.ruined(env)[:, 0].tolist() == [False, True, True, True]
    assert (figures["chance_of_running_out"], figures["share_of_years_at_floor"]) == (1, 1)
    assert figures["worst_endings"] == pytest.approx(110)


@pytest.mark.parametrize("inflation", [0.03, "CPI", "file", "series"])
def test_prices_give_every_twelve_months_in_real_terms(inflation, tmp_path):
    table = monthly()
    table["CPI"].to_csv(tmp_path / "cpi.csv")
    (table if inflation == "CPI" else table[["A", "B"]]).to_csv(tmp_path / "prices.csv")
    inflation = {"file": tmp_path / "cpi.csv", "series": table["CPI"]}.get(inflation, inflation)
    with pytest.warns(CtrsqWarning, match="Past means are the weak point"):
        env = Retirement(prices=tmp_path / "prices.csv", inflation=inflation)
    (tmp_path / "prices.csv").unlink()
    env, prices = Env.from_spec(env.spec()), table[["A", "B"]].to_numpy()
    years = torch.from_numpy(prices[12:] / prices[:-12] / 1.03)
    drawn = env.growth(Simulator(env, dtype=torch.float64).noise(3000))[:, :2]
    distances, nearest = torch.cdist(drawn, years).min(1)
    assert distances.max() < 1e-6 and len(nearest.unique()) == len(years)
    assert env.holdings == ["A", "B", "cash"] and not env.symmetric_noise


AWKWARD = Path(__file__).parent / "data" / "awkward"


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (0.01, 0), (0.01, 1), (1, -2.2)])
def test_rates_of_inflation_are_not_taken_for_an_index(scale, shift):
    rates = pd.read_csv(AWKWARD / "inflation_rates.csv", index_col=0) * scale + shift
    with pytest.raises(CtrsqError, match="Inflation looks like rates"):
        Retirement(prices=AWKWARD / "yearly_returns.csv", returns="percent", inflation=rates)


@pytest.mark.filterwarnings("ignore:Past means")
@pytest.mark.parametrize("as_index", [False, True])
def test_inflation_beside_returns_may_be_rates_or_an_index(as_index):
    table = pd.read_csv(AWKWARD / "yearly_returns.csv")
    rates = pd.read_csv(AWKWARD / "inflation_rates.csv")["Inflation"]
    table["Living"] = 100 * (1 + rates / 100).cumprod() if as_index else rates
    env = Retirement(prices=table, returns="percent", inflation="Living", start=1986)
    assert env.market.means[0] == pytest.approx(1.024, abs=1e-3)


def test_your_own_means_replace_those_of_the_prices():
    with pytest.warns(CtrsqWarning) as caught:
        env = Retirement(prices=monthly(), assets=["B", "A"], mu=[0.01, 0.04])
    assert np.log(env.market.means) == pytest.approx([0.01, 0.04])
    assert [str(each.message)[:28] for each in caught] == ["The prices are taken as real"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"min_withdrawal": 70}, "min_withdrawal, 70, is above max_withdrawal, 60"),
        ({"min_withdrawal": -1}, "min_withdrawal must be at least 0"),
        ({"x0": 0}, "x0 must be positive"),
        ({"years": 2.5}, "years must be a whole number"),
        ({"kappa": 0}, "kappa must be positive"),
        ({"fee": -0.01}, "fee must be at least 0"),
        ({"fee": 0.5}, "fee is a fraction a year.*write 0.005"),
        ({"debt_spread": 3}, "debt_spread is a fraction"),
        ({"mu": 7}, "mu is a fraction"),
        ({"cash_rate": None}, "One asset leaves nothing to choose"),
        ({"contribution": 10}, "contribution is paid in the saving_years"),
        ({"income": [1, 2]}, "income is one amount, or one for each of the 31"),
        ({"mu": [0.07, 0.02]}, "sigma needs a value for each of the 2"),
        ({"sigma": [0.1, 0.2]}, "sigma has 2 entries for 1 asset"),
        (THREE | {"jump_intensity": 1}, "jump_up_chance needs a value"),
        (THREE | {"jump_up_rate": 5}, "jump_up_rate is set, but jump_intensity is 0"),
        ({"jump_down_rate": 0.2}, "jump_down_rate is 1 over the mean size"),
        ({"assets": ["cash"]}, "assets must have 1 different name"),
        ({"max_weight": 0.3}, "max_weight is impossible"),
        ({"max_weight": 60}, "max_weight is a share"),
        ({"inflation": 0.02}, "inflation is set, but that concerns a file"),
        ({"prices": monthly(), "inflation": 2}, "inflation is a fraction"),
        ({"prices": monthly(), "inflation": "RPI"}, "inflation must be a rate, or a column"),
        ({"prices": monthly(), "inflation": monthly(9)["CPI"]}, "inflation runs from"),
        ({"prices": monthly(), "sigma": 0.1}, "sigma is set, but the prices decide"),
        ({"prices": monthly(3)}, "Give a longer history"),
    ],
)
def test_bad_input_is_refused_by_name(keys, message):
    with pytest.raises(CtrsqError, match=message):
        Retirement(**keys)


@pytest.mark.parametrize(
    "keys", [{"x0": 500_000}, {"min_withdrawal": 0.03, "max_withdrawal": 0.05}]
)
def test_two_units_of_money_are_pointed_out(keys):
    with pytest.warns(CtrsqWarning, match="in one unit of money"):
        Retirement(**keys)


def test_without_risk_aversion_the_last_withdrawal_follows_kappa():
    state = State.start(torch.tensor([[500.0]]), 1.0)
    for kappa, withdrawal in ((0.5, 60), (2, 35)):
        reference = find_reference(Retirement(years=1, kappa=kappa), Linear())
        assert reference.policy(state)[0, 0] == withdrawal


def test_a_withdrawal_and_the_weights_are_probed_apart():
    learner = Learner(Retirement(150, 2, **THREE), CVaR(0.05), settings=Settings(paths=16))
    values = learner.q(State.start(torch.full((400, 1), 150.0)))
    moves = values.trial(0.4, torch.Generator().manual_seed(0)).actions[-1] - values.mode
    withdraws, trades = moves[:, 0].abs() > 1e-5, moves[:, 1:].abs().amax(1) > 1e-5
    assert trades.any() and not (withdraws & trades).any()
    assert values(values.mode + moves).max() <= 0 and moves[:, 1:].sum(1).abs().max() < 1e-6


def test_a_short_plan_nears_the_optimum():
    env, risk = Retirement(200, 3), CVaR(0.2)
    learner = Learner(env, risk, settings=Settings(paths=64))
    for _ in range(25):
        learner.step()
    best, frugal = find_reference(env, risk), constant(torch.tensor([35.0, 0, 1]))
    actors = {"learned": learner.policy(), "best": best.policy, "frugal": frugal}
    learned, best, frugal = (
        s.objective for s in score_policies(env, risk, actors, paths=8192).values()
    )
    assert best - learned < 0.3 * (best - frugal)
