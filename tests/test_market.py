import json

import numpy as np
import pytest
import torch
from market_data import random_prices, table

from ctrsq.envs import Env, Portfolio
from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.market.env import Market
from ctrsq.market.estimates import shrink_means
from ctrsq.rollout import Simulator

pytestmark = pytest.mark.filterwarnings("ignore:Estimated means")


def test_alternating_prices_have_the_drift_of_half_their_variance():
    market = Market.from_prices(table([100, 110] * 100 + [100]), cash_rate=0.0)
    assert market.sigma[0] == pytest.approx(np.log(1.1) * 252**0.5, rel=0.003)
    assert market.mu[0] == pytest.approx(market.sigma[0] ** 2 / 2)


@pytest.mark.parametrize(("freq", "periods"), [("B", 261), ("D", 365), ("W-FRI", 52), ("ME", 12)])
def test_estimates_are_a_year_at_the_files_own_frequency(freq, periods):
    prices = random_prices(freq=freq)
    market = Market.from_prices(prices, mu_shrinkage=0)
    returns = np.log(prices).diff()
    assert (market.periods_per_year, market.steps) == (periods, 12)
    assert market.sigma == pytest.approx(returns.std() * periods**0.5)
    assert market.mu == pytest.approx((returns.mean() + returns.var() / 2) * periods)
    assert 0.5 < market.corr[0, 1] / returns.corr().iloc[0, 1] < 1


@pytest.mark.parametrize(
    ("freq", "horizon", "steps"), [("QE", 1, 4), ("B", 0.25, 12), ("ME", 5, 60), ("ME", 0.25, 3)]
)
def test_the_default_grid_is_monthly_and_no_finer_than_the_file(freq, horizon, steps):
    assert Market.from_prices(random_prices(freq=freq), horizon=horizon).steps == steps


def test_a_market_is_long_only_and_names_its_holdings():
    market = Market.from_prices(random_prices(names=("^GSPC", "cash")), cash_rate=0.02)
    assert market.holdings == ["^GSPC", "cash", "cash account"]
    assert market.actions.low == [0, 0, 0]
    assert not market.overrides("draw_noise")
    assert Market.from_prices(random_prices(), min_weight=None).actions.unlimited


def test_uncertain_means_shrink_and_sure_ones_stay():
    means = shrink_means(np.array([0.02, 0.06, 0.30]), np.array([0.002, 0.05, 0.15]), None)
    assert means[0] == pytest.approx(0.02, abs=1e-4)
    assert 0.02 < means[1] < 0.06 < means[2] < 0.1


@pytest.mark.filterwarnings("error")
def test_the_users_means_replace_the_estimates_and_the_warning():
    prices = random_prices()
    assert Market.from_prices(prices, mu=[0.05, 0.06, 0.07]).mu == [0.05, 0.06, 0.07]
    with pytest.warns(CtrsqWarning, match=r"weak point.*env\.mu"):
        some, none = Market.from_prices(prices, mu={"B": 0.01}), Market.from_prices(prices)
    assert some.mu == [none.mu[0], 0.01, none.mu[2]]


def test_a_late_listing_is_fitted_on_the_common_period():
    prices = random_prices()
    prices.iloc[:100, 1] = np.nan
    with pytest.warns(CtrsqWarning, match="common period, 2016-12-02 to .* for B"):
        market = Market.from_prices(prices)
    assert market.spec() == Market.from_prices(prices.iloc[100:]).spec()
    assert market.spec() == Market.from_prices(prices, start="2016-12-02").spec()


@pytest.mark.filterwarnings("ignore:Using the common")
@pytest.mark.parametrize("rows", [slice(1, -1, 3), slice(500, 1200)])
def test_a_return_across_a_gap_is_not_taken_for_one_periods(rows):
    prices = random_prices(2000)
    whole = Market.from_prices(prices, mu_shrinkage=0)
    prices.iloc[rows, 0] = np.nan
    gappy = Market.from_prices(prices, mu_shrinkage=0)
    assert gappy.sigma == pytest.approx(whole.sigma, rel=0.06)
    assert gappy.mu == pytest.approx(whole.mu, abs=0.003)


@pytest.mark.parametrize(
    ("prices", "options", "message"),
    [
        (random_prices(4, "VWXYZ"), {}, "Too few rows: 4 .* V, W, X, Y, Z"),
        (random_prices().assign(B=7.0), {}, "Constant column.*: B"),
        (random_prices().assign(D=lambda p: (2 * p.A).round(2)), {}, "Duplicated.*: A and D"),
        (random_prices().assign(B=-1.0), {}, "positive numbers.* B"),
        (random_prices().reset_index(drop=True), {}, "DatetimeIndex"),
        (random_prices(names="A"), {}, "cash_rate"),
        (random_prices(), {"mu": [0.1]}, "each of A, B, C"),
        (random_prices(), {"mu": {"Z": 0.1}}, "each of A, B, C"),
        (random_prices(), {"start": "soon"}, "dates such as"),
        (random_prices(), {"start": 2040}, "leave 0 row"),
        (random_prices(), {"sigma": 0.2}, "not 'sigma'"),
        (random_prices(), {"resample": True, "steps": 250}, "Lower env.steps"),
        (random_prices(12), {"resample": True}, "Too few rows to resample"),
        (None, {}, "env.prices=FILE"),
    ],
)
def test_what_cannot_be_fitted_is_named(prices, options, message):
    with pytest.raises(CtrsqError, match=message):
        Market.from_prices(prices, **options)


@pytest.mark.parametrize("resample", [False, True])
def test_the_spec_is_plain_data_that_outlives_the_file(tmp_path, resample):
    file = tmp_path / "my prices (1).csv"
    random_prices().to_csv(file)
    market = Market.from_prices(file, assets="C,A", resample=resample, max_weight=np.array(0.8))
    file.unlink()
    torch.save(market.spec(), tmp_path / "spec")
    stored = torch.load(tmp_path / "spec", weights_only=True)
    again = Env.from_spec(json.loads(json.dumps(stored)))
    assert again.holdings == ["C", "A"]
    assert again.spec() == market.spec()
    assert torch.equal(Simulator(again).noise(5), Simulator(market).noise(5))


def test_a_resampled_step_is_a_real_block_around_the_chosen_mean():
    prices, mu = random_prices(df=3), np.array([0.04, 0.05, 0.06])
    market = Market.from_prices(prices, resample=True, steps=13, mu=mu)
    real = prices.pct_change(4).dropna().to_numpy()
    real = real - real.mean(0) + mu / 13
    simulator = Simulator(market, dtype=torch.float64)
    noise, start = simulator.noise(4000), simulator.start(4000)
    ends = [
        simulator.step(start, weights.expand(4000, 3), torch.tensor(1 / 13).double(), noise).x - 1
        for weights in torch.eye(3).double()
    ]
    distances = torch.cdist(torch.cat(ends, 1), torch.tensor(real), p=1)
    assert distances.amin(1).max() < 1e-7  # every step is a real block
    assert distances.amin(0).max() < 1e-7  # and every block is drawn
    assert not market.symmetric_noise
    assert noise.T.cov() == pytest.approx(np.eye(3), abs=0.2)


@pytest.mark.parametrize(
    ("key", "value"), [("mu", {"A": 7}), ("cash_rate", 5), ("max_weight", 40), ("min_weight", -10)]
)
def test_a_rate_or_a_share_typed_as_a_percentage_is_noted(key, value):
    with pytest.warns(CtrsqWarning, match=f"{key} is a .* is huge"):
        Market.from_prices(random_prices(), **{key: value})
    with pytest.warns(CtrsqWarning, match=f"{key} is a .* is huge"):
        Portfolio(**{key: [7, 9] if key == "mu" else value})
