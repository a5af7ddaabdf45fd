"""Assets that come and go, and a cash rate that moves."""

import numpy as np
import pandas as pd
import pytest
import torch
from market_data import random_prices

from ctrsq import CtrsqError, CtrsqWarning, Market, MeanVariance
from ctrsq.backtesting import walk
from ctrsq.cli.main import main
from ctrsq.learning import Diverged

pytestmark = pytest.mark.filterwarnings("ignore::ctrsq.errors.CtrsqWarning")

PRICES = random_prices(52 * 5 + 1, "ABCD")
RAGGED = PRICES.copy()
RAGGED.iloc[:90, 2] = RAGGED.iloc[176:, 3] = np.nan  # C lists late, and D's last row is 175
RATES = pd.Series(np.linspace(0.06, -0.005, len(PRICES)), PRICES.index).round(4)


@pytest.fixture(autouse=True)
def untrained(monkeypatch):
    """Each fold trades a mix that depends on its fit, which leaves the accounting to be tested."""

    def diverge(*arguments):
        raise Diverged("Training diverged.")

    monkeypatch.setattr(walk, "train_and_score", diverge)
    mix = lambda market, risk, seed: market.actions.project(market.returns.value)  # noqa: E731
    monkeypatch.setattr(walk, "best_constant", mix)


def run(prices, **options):
    return walk.backtest(prices, MeanVariance(), **{"warmup": 2, "steps": 4} | options)


def test_each_asset_is_fitted_on_its_own_history():
    with pytest.warns(CtrsqWarning, match="not listed.*: D. They are left out"):
        market = Market.from_prices(RAGGED, min_history=1, mu_shrinkage=0)
    whole, late = (Market.from_prices(PRICES[row:], mu_shrinkage=0) for row in (0, 90))
    assert market.mu == pytest.approx([*whole.mu[:2], late.mu[2]])
    assert market.sigma == pytest.approx([*whole.sigma[:2], late.sigma[2]])
    assert torch.allclose(market.corr, late.corr[:3, :3], atol=0.05)
    assert Market.from_prices(RAGGED, min_history=4).holdings == ["A", "B"]
    assert len(Market.from_prices(RAGGED, min_history=1, resample=True).blocks) < 171
    with pytest.warns(CtrsqWarning, match="set env.min_history"):
        Market.from_prices(RAGGED)


def test_a_fold_trades_what_is_listed_and_sells_what_stops(tmp_path):
    limits = {"groups": {"g": ["C", "D"]}, "max_weight": {"g": 0.5, "C": 0.4}, "mu": {"D": 0.1}}
    result = run(RAGGED, min_history=1, cost=0.01, folder=tmp_path, **limits)
    assert ["".join(fold["assets"]) for fold in result.summary["folds"]] == ["ABD", "ABCD", "ABC"]
    (sale,) = result.summary["delistings"]
    assert (sale["asset"], sale["date"]) == ("D", str(PRICES.index[175].date()))
    shares, money, path = np.zeros(4), 1.0, []
    for date, prices in RAGGED[104:].ffill().fillna(1.0).iterrows():
        path.append(wealth := money + shares @ prices)
        target = result.weights.loc[date] if date in result.weights.index else None
        if date == PRICES.index[175]:
            target = shares * prices / wealth * [1, 1, 1, 0]
        if target is not None:
            wealth -= 0.01 * (target * wealth - shares * prices).abs().sum()
            shares, money = target * wealth / prices, wealth * (1 - target.sum())
    assert (1 + result.returns.policy).cumprod().tolist() == pytest.approx(path[1:])
    assert not result.weights["D"][PRICES.index[176] :].any()
    assert walk.walk_forward(walk.stored_plan(tmp_path), tmp_path).returns.equals(result.returns)


@pytest.mark.parametrize("row", [156, 175])
def test_later_listings_and_rates_change_no_weight(row):
    prices, rates, date = RAGGED.copy(), RATES.copy(), PRICES.index[row]
    prices[row + 1 :], rates[row + 1 :] = PRICES[row + 1 :].assign(A=np.nan), 0.2
    first, second = (
        run(table, min_history=1, cash_rate=cash, cash_unit="fraction")
        for table, cash in ((RAGGED, RATES), (prices, rates))
    )
    assert first.weights[:date].equals(second.weights[:date])
    assert first.returns[:date].equals(second.returns[:date])
    assert not first.weights.equals(second.weights)


def test_the_first_trade_waits_for_two_holdings_and_a_fold_names_its_clash():
    assert run(RAGGED[["A", "C"]], min_history=1).weights.index[0] == PRICES.index[142]
    with pytest.raises(CtrsqError, match=r"On 2016-12-30, .*: C. Without them: max_weight"):
        run(RAGGED, min_history=1, max_weight=0.3)


def test_drifts_are_the_excess_over_cash_plus_the_latest_rate():
    moving = Market.from_prices(PRICES, cash_rate=RATES, cash_unit="fraction")
    fixed = Market.from_prices(PRICES, cash_rate=-0.005)
    assert moving.cash_rate == -0.005 and moving.sigma == fixed.sigma
    assert moving.mu == pytest.approx(np.array(fixed.mu) - RATES[:-1].mean() - 0.005)


def test_cash_earns_the_rate_known_before_and_sharpe_is_in_excess_of_it():
    result = run(PRICES, cash_rate=RATES, cash_unit="fraction", min_weight={"cash": 1}, cost=0)
    cash = np.expm1(RATES[104:-1].to_numpy() / 52)
    assert result.returns.policy.tolist() == pytest.approx(cash)
    result = run(PRICES, cash_rate=RATES, cash_unit="fraction")
    excess, figures = result.returns.equal_weight - cash, result.summary["strategies"]
    sharpe = excess.mean() / excess.std() * 52**0.5
    assert figures["equal_weight"]["sharpe"]["value"] == pytest.approx(sharpe)


@pytest.mark.parametrize("label", ["DTB3", "Yield", "Rate", "^IRX"])
def test_rates_come_from_a_column_or_a_file(tmp_path, label):
    expected = Market.from_prices(PRICES, cash_rate=RATES, cash_unit="fraction")
    prices, alone, signed = (tmp_path / name for name in ("p.csv", "r.csv", "s.csv"))
    PRICES.assign(**{label: 100 * RATES}).to_csv(prices)
    (100 * RATES).resample("B").ffill().rename(label).to_csv(alone)
    RATES.map("{:.2%}".format).rename(label).to_csv(signed)
    for source, options in (
        (prices, {"cash_rate": label, "cash_unit": "percent"}),
        (PRICES, {"cash_rate": {label: prices}, "cash_unit": "percent"}),
        (PRICES, {"cash_rate": alone, "cash_unit": "percent"}),
        (PRICES, {"cash_rate": str(signed)}),
    ):
        market = Market.from_prices(source, **options)
        assert market.holdings == expected.holdings
        assert market.returns.value == pytest.approx(expected.returns.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cash_rate": RATES}, "Set cash_unit=percent or cash_unit=fraction"),
        ({"cash_rate": 100 * RATES, "cash_unit": "fraction"}, "600% a year on 2015-01-02"),
        ({"cash_rate": RATES[10:], "cash_unit": "fraction"}, "not known on 10 of"),
        ({"cash_rate": RATES[:100], "cash_unit": "fraction"}, "not known on 155 of"),
        ({"cash_rate": "TBILL"}, "not a number, a file or a column"),
        ({"cash_rate": PRICES}, "Choose one"),
        ({"cash_rate": 0.02, "cash_unit": "percent"}, "cash_unit is for"),
        ({"min_history": -1}, "min_history must be at least 0"),
    ],
)
def test_what_is_unclear_is_refused(options, message):
    with pytest.raises(CtrsqError, match=message):
        Market.from_prices(PRICES, **options)


def test_the_command_takes_it_all_and_the_report_says_what_was_sold(tmp_path, capsys):
    RAGGED.assign(**{"^IRX (3m)": 100 * RATES}).to_csv(tmp_path / "prices.csv")
    keys = [f"env.prices={tmp_path / 'prices.csv'}", "env.min_history=1", "warmup=2", "env.steps=4"]
    keys += ["env.cash_rate=^IRX (3m)", "env.cash_unit=percent", "env.groups.g=[A,D]"]
    keys += ["env.max_weight={g:0.4}", "env.min_weight.B=0.1"]
    assert main(["backtest", "jobs=1", *keys, f"hydra.run.dir={tmp_path / 'run'}"]) == 0
    assert "D on 2018-05-11" in " ".join(capsys.readouterr().out.split())
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "Sold at their last price" in page and "C from 2017-12-29" in page
    weights = pd.read_csv(tmp_path / "run" / "weights.csv")
    assert (weights.A + weights.D).max() == pytest.approx(0.4) and weights.B.min() >= 0.1
