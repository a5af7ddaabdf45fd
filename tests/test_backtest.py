import json
import math
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from market_data import random_prices, table

from ctrsq import storage
from ctrsq.backtesting import performance, walk
from ctrsq.backtesting.account import Account
from ctrsq.backtesting.baselines import equal_weight, minimum_variance
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.learning import Diverged, Settings
from ctrsq.market.env import Market
from ctrsq.risk import CVaR, MeanVariance

pytestmark = pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")

NAMES = ["=HYPERLINK(1)", "^GSPC", 'Öl & "Gas", <b>']
PRICES = random_prices(52 * 4 + 20, NAMES)
OPTIONS = {"warmup": 2, "steps": 4, "cost": 0.002, "trainer": Settings(iterations=2, paths=32)}
run = partial(walk.backtest, risk=MeanVariance(4.0), **OPTIONS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("backtest")


@pytest.fixture(scope="module")
def result(folder):
    return run(PRICES, folder=folder)


@pytest.fixture
def untrained(monkeypatch):
    """Every fold diverges at once, which leaves the accounting to be tested."""

    def diverge(*arguments):
        raise Diverged("Training diverged.")

    monkeypatch.setattr(walk, "train_and_score", diverge)


@pytest.mark.parametrize("day", [156, 169])  # a fold's first trade, and one within it
def test_later_prices_change_no_weight(result, day):
    changed = PRICES.iloc[:200].copy()
    changed.iloc[day + 1 :] *= np.random.default_rng(1).uniform(0.7, 1.4, (199 - day, 3))
    other, date = run(changed), PRICES.index[day]
    assert date in result.weights.index
    assert other.weights[:date].equals(result.weights[:date])
    assert other.returns[:date].equals(result.returns[:date])
    assert not other.weights.equals(result.weights[: other.weights.index[-1]])


def test_an_interrupted_backtest_resumes_to_the_same_files(result, folder, tmp_path, monkeypatch):
    train, calls = walk.train_and_score, []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return train(*arguments)

    monkeypatch.setattr(walk, "train_and_score", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(PRICES, folder=tmp_path)
    walk.walk_forward(walk.stored_plan(tmp_path), tmp_path)
    assert len(calls) == 4  # three folds, and the one that was cut off
    for name in ("weights.csv", "returns.csv", "turnover.csv", "summary.json"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()
    with pytest.raises(CtrsqError, match="differs in: cost, prices"):
        run(PRICES * 2, folder=tmp_path, cost=0.0)


def test_a_backtest_from_before_costs_were_planned_resumes_as_it_was(untrained, tmp_path):
    result = run(PRICES, plan_costs=False, folder=tmp_path)
    plan = storage.read(tmp_path / walk.PLAN_FILE, "backtest")["plan"]
    del plan["plan_costs"]
    storage.save(tmp_path / walk.PLAN_FILE, "backtest", {"plan": plan})
    assert walk.walk_forward(walk.stored_plan(tmp_path), tmp_path).summary == result.summary
    with pytest.raises(CtrsqError, match="differs in: plan_costs"):
        run(PRICES, folder=tmp_path)


def test_folds_side_by_side_give_the_same_files(result, folder, tmp_path):
    run(PRICES, folder=tmp_path, jobs=2)
    for name in ("weights.csv", "returns.csv", "summary.json"):
        assert (tmp_path / name).read_bytes() == (folder / name).read_bytes()


def test_the_policy_sees_its_drifted_weights_and_keeps_some(result):
    policy, mix = (result.turnover[name][1:] for name in ("policy", "constant_mix"))
    assert result.summary["costs_planned"] and policy.min() < 1e-6 < mix.min()


def test_each_asset_pays_its_own_cost(untrained):
    result = run(PRICES, cost={"^GSPC": 0.03, "others": 0})
    held = (PRICES.iloc[-1] / PRICES.iloc[104]).mean() * 0.99
    assert result.summary["strategies"]["buy_and_hold"]["final_wealth"] == pytest.approx(held)


def test_unlimited_weights_are_only_charged(untrained):
    with pytest.warns(CtrsqWarning, match="only charged.*needs limits on the weights"):
        assert not run(PRICES, min_weight=None).summary["costs_planned"]


def test_the_returns_follow_from_the_weights_in_shares_and_money(result):
    shares, wealth, path = np.zeros(3), 1.0, []
    for date, prices in PRICES[result.weights.index[0] :].iterrows():
        wealth = shares @ prices if path else wealth
        path.append(wealth)
        if date in result.weights.index:
            target = result.weights.loc[date]
            wealth -= 0.002 * (target * wealth - shares * prices).abs().sum()
            shares = target * wealth / prices
    assert (1 + result.returns.policy).cumprod().tolist() == pytest.approx(path[1:])
    held = (PRICES.iloc[-1] / PRICES.iloc[104]).mean() * 0.998
    assert result.summary["strategies"]["buy_and_hold"]["final_wealth"] == pytest.approx(held)
    assert result.summary["strategies"]["buy_and_hold"]["turnover"] == 0


def test_the_files_name_the_holdings_and_hold_no_formula(result, folder):
    weights = pd.read_csv(folder / "weights.csv", index_col="Date", parse_dates=True)
    assert list(weights) == ["'=HYPERLINK(1)", *NAMES[1:]]
    assert weights.sum(axis=1).tolist() == pytest.approx([1] * 10)
    assert weights.min(axis=None) >= 0
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["format_version"], summary["holdings"]) == (1, NAMES)


def test_folds_that_did_not_converge_are_reported(result, folder):
    assert [fold["converged"] for fold in result.summary["folds"]] == [False] * 3
    with pytest.warns(CtrsqWarning, match="3 of 3 folds did not converge: from 2016-12-30"):
        run(PRICES, folder=folder)


def test_a_diverged_fold_trades_the_constant_mix_and_a_window_rolls(untrained):
    result = run(PRICES, warmup=None, window=3)
    assert result.returns.policy.equals(result.returns.constant_mix)
    folds = result.summary["folds"]
    assert "constant mix was traded" in folds[0]["doubt"]
    assert [fold["fitted_from"] for fold in folds] == ["2015-01-02", "2016-01-01"]


@pytest.mark.parametrize(("freq", "periods"), [("B", 261), ("D", 365), ("W-FRI", 52), ("ME", 12)])
def test_all_cash_at_five_percent_for_a_year(untrained, freq, periods):
    prices = random_prices(3 * periods + 1, "A", freq)
    summary = run(prices, cash_rate=0.05, max_weight=[0, 1]).summary
    figures = summary["strategies"]["policy"]
    assert summary["periods_per_year"] == periods
    assert figures["final_wealth"] == pytest.approx(math.exp(0.05), rel=1e-12)
    assert figures["annual_return"]["value"] == pytest.approx(math.expm1(0.05))
    assert figures["sharpe"]["value"] is None


@pytest.mark.parametrize("weekmask", ["1111101", "1111100", "1111000"])
def test_a_year_follows_the_calendar(untrained, weekmask):
    dates = pd.bdate_range("2015-01-01", "2021-01-01", freq="C", weekmask=weekmask)
    noise = 1 + 1e-5 * np.random.default_rng(0).normal(size=len(dates))
    prices = pd.DataFrame({"A": 1.1 ** ((dates - dates[0]).days / 365.25) * noise}, dates)
    summary = run(prices, cash_rate=0.0, cost=0.0).summary
    figure = summary["strategies"]["buy_and_hold"]["annual_return"]
    assert figure["value"] == pytest.approx(0.1, abs=3e-4)
    starts = pd.to_datetime([fold["start"] for fold in summary["folds"]])
    assert (starts[1:] - starts[:-1]).days.tolist() == pytest.approx(
        [365] * (len(starts) - 1), abs=4
    )


def test_a_blank_price_is_reported_and_is_no_loss(untrained, tmp_path):
    prices = table([100, 102, 99, 103, 98, 101, 100, 101, np.nan, 120])
    prices.to_csv(tmp_path / "gap.csv")
    options = {"cash_rate": 0.0, "cost": 0.0, "warmup": 6 / 252}
    with pytest.warns(CtrsqWarning, match="missing.*2015-01-14"):
        result = run(tmp_path / "gap.csv", **options)
    assert result.returns.buy_and_hold.tolist() == pytest.approx([0.01, 120 / 101 - 1])


def test_the_objective_is_the_risk_measure_of_whole_horizons(untrained):
    result = run(PRICES, risk=CVaR(0.25), horizon=0.25, steps=1)
    quarters = (1 + result.returns.equal_weight.to_numpy()[:117]).reshape(9, 13).prod(1)
    objective = result.summary["strategies"]["equal_weight"]["objective"]
    assert objective["value"] == pytest.approx(CVaR(0.25).value(quarters).item())
    assert result.summary["policy_minus"]["constant_mix"]["sharpe"]["high"] == 0  # they are paired


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warmup": 10}, "Too few rows for a backtest"),
        ({"cost": 10}, "basis points"),
        ({"jobs": 0}, "jobs must be at least 1"),
        ({"start_weights": [1, 0, 0]}, "leave out start_weights"),
        ({"steps": 250}, "Lower env.steps"),
        ({"contribution": 0.1}, "contribution must be 0"),
        ({"window": 0.05}, "Too few rows"),
    ],
)
def test_an_impossible_backtest_is_refused(options, message):
    with pytest.raises(CtrsqError, match=message):
        run(PRICES, **options)


def test_costs_follow_drifted_holdings():
    account, half = Account(2, assets=2, cost=0.01), np.array([0.5, 0.5])
    account.rebalance(half)
    account.hold(np.array([[2.0, 1.0]]))
    account.rebalance(half)
    assert account.traded == pytest.approx([1, 2 / 6])
    assert account.wealth == pytest.approx(0.99 * 1.5 * (1 - 0.01 * 2 / 6))


def test_a_ruined_account_stays_at_zero():
    account = Account(2, assets=1, cost=0.0)
    for growth in ([[0.9, 1], [0.5, 1], [4, 1]], [[2, 1]]):
        account.rebalance(np.array([3.0, -2.0]))
        account.hold(np.array(growth))
    assert account.returns() == pytest.approx([-0.3, -1, 0, 0])


def test_known_statistics():
    weekly = performance.statistics(np.full(26, 0.006), 52)
    assert weekly["annual_return"] == pytest.approx(0.365, abs=5e-4)
    prices = np.array([50, 55, 52, 60, 54, 58])
    for returns in (np.array([-0.1, 0.05]), prices[1:] / prices[:-1] - 1):
        assert performance.statistics(returns, 252)["max_drawdown"] == pytest.approx(0.1)


def test_statistics_and_minimum_variance_agree_with_skfolio(result):
    skfolio = pytest.importorskip("skfolio")
    for name, returns in result.returns.items():
        ours = result.summary["strategies"][name]
        theirs = skfolio.Portfolio(returns.to_frame(), [1.0], compounded=True)
        expected = {
            "annual_return": theirs.cumulative_returns[-1] ** (52 / len(returns)) - 1,
            "volatility": theirs.standard_deviation * 52**0.5,
            "sharpe": theirs.sharpe_ratio * 52**0.5,
            "max_drawdown": theirs.max_drawdown,
            "cvar": theirs.cvar,
        }
        assert {key: ours[key]["value"] for key in expected} == pytest.approx(expected)


def test_the_simple_mixes_keep_to_the_limits():
    market = Market.from_prices(PRICES, cash_rate=0.02)
    covariance = (market.loadings.value @ market.loadings.value.T)[:3, :3].numpy()
    free = np.linalg.solve(covariance, np.ones(3))
    assert minimum_variance(market) == pytest.approx([*free / free.sum(), 0], abs=1e-5)
    capped = Market.from_prices(PRICES, max_weight=[0.2, 1, 1])
    assert equal_weight(capped) == pytest.approx([0.2, 0.4, 0.4])
    assert minimum_variance(capped)[0] == pytest.approx(0.2)


def test_blocks_widen_the_interval_of_a_persistent_series():
    series = np.random.default_rng(0).normal(size=(1, 1000)).repeat(4, 1)

    def spread(block):
        return performance.bootstrap(lambda x: {"m": x.mean(-1)}, series, block, 0)["m"].std()

    assert spread(performance.block_length(4000)) == pytest.approx(1000**-0.5, rel=0.12)
    assert spread(1) == pytest.approx(4000**-0.5, rel=0.12)


def test_a_worker_ends_once_its_parent_has_gone(monkeypatch):
    parents, ended = iter([7, 1]), threading.Event()
    monkeypatch.setattr("os.getppid", lambda: next(parents))
    monkeypatch.setattr("os._exit", lambda status: ended.set())
    walk._end_with(7)
    assert not ended.wait(0.1) and ended.wait(5)
