"""Prices that would give wrong numbers without a word, from files and from DataFrames."""

import numpy as np
import pandas as pd
import pytest
from market_data import PRICE_FILES as DATA
from market_data import assert_same, random_prices

from ctrsq import CtrsqError, CtrsqWarning, Market, read_prices
from ctrsq.market.history import History

pytestmark = pytest.mark.filterwarnings("error", "ignore:Estimated means")

PRICES = random_prices(60, freq="B").round(2)


@pytest.fixture(params=["file", "frame"])
def source(request, tmp_path):
    """The same table, as a file and as it is."""

    def source(frame):
        if request.param == "frame":
            return frame
        frame.to_csv(tmp_path / "X.csv")
        return tmp_path / "X.csv"

    return source


def test_a_total_return_is_preferred_to_an_unadjusted_price():
    file = DATA / "crsp_prc_taken_over_ret.csv"
    with pytest.warns(CtrsqWarning, match="took the returns in 'RET' for 70001, 70002"):
        prices = read_prices(file)
    assert prices["70001"].tolist() == pytest.approx([60, 63, 63, 66.15, 63, 69.3])
    assert prices.attrs["columns"] == {"70001": "RET", "70002": "RET"}
    assert read_prices(file, column="PRC")["70001"].iloc[2] == 42


@pytest.mark.parametrize("express", [lambda g: g - 1, lambda g: 100 * (g - 1), np.log, lambda g: g])
def test_returns_beside_a_close_count_where_they_know_more(source, express):
    true = PRICES["A"]
    frame = pd.DataFrame({"Close": true, "Return": express(true / true.shift())})
    assert read_prices(source(frame.round(4))).iloc[:, 0].tolist() == true.tolist()
    frame.iloc[30:, 0] /= 1.5
    with pytest.warns(CtrsqWarning, match="took the returns"):
        assert read_prices(source(frame)).iloc[:, 0].tolist() == pytest.approx(true.tolist())


def test_returns_that_are_not_the_prices_own_are_left_out(source):
    frame = pd.DataFrame({"Close": PRICES["A"], "Return": PRICES["A"].pct_change().shift(-1)})
    with pytest.warns(CtrsqWarning, match="'Return' does not follow the price"):
        assert read_prices(source(frame)).iloc[:, 0].tolist() == PRICES["A"].tolist()


def test_mid_quotes_and_codes_for_missing_returns(source):
    columns = {"PRC": [60, -63, -42, 44.1], "RET": ["C", "0.05", "0", "-99"]}
    frame = pd.DataFrame(columns, PRICES.index[:4])
    with pytest.warns(CtrsqWarning, match="took the returns"):
        assert read_prices(source(frame)).iloc[:, 0].tolist() == pytest.approx([60, 63, 63, 66.15])
    prices = read_prices(DATA / "crsp_ret_letter_code.csv", returns="fraction", assets="BBB")
    assert prices["BBB"]["2020-01-31":"2020-02-28"].tolist() == pytest.approx([100, 104.5723])


@pytest.mark.parametrize("index", [None, 0])
def test_a_downloaded_frame_of_fields_is_one_asset(index):
    frame = pd.read_csv(DATA / "yfinance_frame_open_volume.csv", header=[0, 1], index_col=index)
    market = Market.from_prices(frame, cash_rate=0.02)
    assert market.assets == ["AAA"]
    assert market.sigma == pytest.approx([0.139], abs=5e-4)


@pytest.mark.parametrize("levels", [(0, 1), (1, 0)])
def test_a_frame_with_twin_columns(levels):
    fields = {"Close": PRICES, "Adj Close": PRICES, "Volume": PRICES * 0}
    frame = pd.concat(fields, axis=1).reorder_levels(levels, axis=1)
    assert_same(History.of(frame).prices, PRICES)


@pytest.mark.parametrize(
    "names",
    [
        ["Value", "Growth", "Dividend"],
        ["Low", "Middle", "High"],
        ["US Value", "High Yield", "Total Return"],
        ["A Close", "B Close", "C Close"],
        [0, 1, 2],
    ],
)
def test_a_frames_own_names_stay(names):
    assert History.of(PRICES.set_axis(names, axis=1)).assets == list(map(str, names))


def test_listed_assets_are_never_taken_for_fields(source):
    frame = PRICES.set_axis(["Value", "Volume", "Growth"], axis=1)
    assert_same(read_prices(source(frame), assets=list(frame)), frame)


def test_a_ticker_that_is_also_a_word_for_dates(source):
    frame = 200 * PRICES.set_axis(["A", "DAY", "DT"], axis=1) + 0.5
    assert_same(read_prices(source(frame)), frame)


def test_a_simulated_frame_may_span_centuries():
    dates = pd.DatetimeIndex(np.arange("2000", "2600", 10, dtype="datetime64[Y]"))
    assert_same(read_prices(PRICES.set_axis(dates)), PRICES.set_axis(dates))


def test_a_jump_is_dated(source):
    frame = PRICES.copy()
    frame.iloc[30:, 1] *= 100
    with pytest.warns(CtrsqWarning, match="jump.*B on 2015-02-13"):
        History.of(source(frame))


@pytest.mark.parametrize("rows", [slice(0, 6), slice(20, 26), slice(54, 60)])
def test_stale_prices_are_named(source, rows):
    frame = PRICES.copy()
    frame.iloc[rows, 1] = frame.iloc[rows.start, 1]
    with pytest.warns(CtrsqWarning, match=f"B has 6 equal .* from {frame.index[rows.start]:%F}"):
        read_prices(source(frame))


def test_one_quiet_week_in_years_is_not_stale():
    frame = random_prices(1000, freq="B")
    frame.iloc[500:505, 0] = frame.iloc[500, 0]
    assert_same(read_prices(frame), frame)


def test_a_backfilled_asset_is_named_unless_its_past_is_unused():
    with pytest.warns(CtrsqWarning, match="NEW has 137 equal prices .* to 2021-08-13"):
        History.of(DATA / "backfilled_late_asset.csv")
    assert len(History.of(DATA / "backfilled_late_asset.csv", start="2021-08-13")) == 21


def test_weekly_prices_filled_to_days_are_stale_and_filled_weekends_are_not():
    with pytest.warns(CtrsqWarning, match="stale"):
        read_prices(PRICES[::5].reindex(PRICES.index).ffill())
    filled = PRICES.drop(PRICES.index[[5, 6]]).asfreq("D").ffill()
    assert_same(read_prices(filled), filled)


def test_midnight_saved_without_a_zone():
    with pytest.warns(CtrsqWarning, match=r"EU\.csv.*next day"):
        history = History.of(DATA / "utc_without_zone")
    assert np.corrcoef(history.log_returns.T)[0, 1] == pytest.approx(0.96, abs=0.005)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
@pytest.mark.parametrize("saved", ["UTC", None])
def test_local_midnights_in_utc(source, zone, saved):
    with pytest.warns(CtrsqWarning, match="next day"):
        assert_same(read_prices(source(PRICES.tz_localize(zone).tz_convert(saved))), PRICES)


def test_dates_that_are_off_by_a_row_are_doubted(source):
    frame = PRICES.assign(B=(PRICES["A"] * PRICES["B"] ** 0.1).shift())[1:]
    with pytest.warns(CtrsqWarning, match="B moves with the previous row of A"):
        read_prices(source(frame))


def test_markets_with_rows_at_their_own_hours():
    prices = read_prices(DATA / "two_rows_a_day_by_zone.csv")
    assert list(prices.index) == list(pd.bdate_range("2021-01-04", periods=15))
    assert prices.iloc[0].tolist() == [100.273, 100.866]


def test_months_dated_by_their_first_and_last_days():
    with pytest.warns(CtrsqWarning, match="joined by month"):
        history = History.of([DATA / "month_start.csv", DATA / "month_end.csv"])
    assert (len(history), history.periods_per_year) == (14, 12)
    assert history.prices.loc["2020-01-31"].tolist() == [101.23, 103.52]


@pytest.mark.parametrize(("early", "late"), [("W-MON", "W-FRI"), ("BME", "ME"), ("QS", "QE")])
def test_periods_dated_differently_are_joined(source, early, late):
    dates = [pd.date_range("2018-01-01", periods=60, freq=freq) for freq in (early, late)]
    frame = pd.DataFrame({"A": PRICES["A"].set_axis(dates[0]), "B": PRICES["B"].set_axis(dates[1])})
    with pytest.warns(CtrsqWarning, match="joined by"):
        assert_same(read_prices(source(frame)), PRICES[["A", "B"]].set_axis(dates[1]))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (slice(0, 20), slice(30, 60), "A ends on 2015-01-29, and B starts on 2015-02-13"),
        (slice(0, 60, 2), slice(1, 60, 2), "dates differ: A has 2015-01-06, B has 2015-01-05"),
    ],
)
def test_having_no_common_date_is_explained(recwarn, first, second, cause):
    with pytest.raises(CtrsqError, match=cause):
        History.of(pd.DataFrame({"A": PRICES["A"][first], "B": PRICES["B"][second]}))


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "A Dividend Yield", "B", "B_yield"],
        ["A", "Div Yield", "B", "Div Yield"],
        ["A", "A (DY)", "B", "Dividendenrendite B"],
    ],
)
def test_yields_beside_prices_are_left_out(source, labels):
    frame = pd.concat([PRICES["A"], 200 / PRICES["A"], PRICES["B"], 300 / PRICES["B"]], axis=1)
    with pytest.warns(CtrsqWarning, match="left out .* as not closing prices"):
        assert_same(read_prices(source(frame.set_axis(labels, axis=1))), PRICES[["A", "B"]])


@pytest.mark.parametrize(
    "labels", [["A", "A payout", "B", "B payout"], ["Apple", "AAPL yield", "B", "C"]]
)
def test_other_figures_beside_prices_are_doubted(source, labels):
    with pytest.warns(CtrsqWarning, match=f"'{labels[1]}'.* were read as prices"):
        read_prices(source(random_prices(60, labels)))


def test_a_negative_price_before_the_start_refuses_nothing():
    file = DATA / "negative_price_before_start.csv"
    assert Market.from_prices(file, start=2021, cash_rate=0.02).period.startswith("2021-01-04")
    with pytest.raises(CtrsqError, match=r"-4\.2 on 2020-12-30.*env\.start"):
        Market.from_prices(file, cash_rate=0.02)


@pytest.mark.parametrize("cell", ["-5", "inf", "halted", "0", "1e6", "repeated"])
def test_unused_rows_and_assets_refuse_nothing(source, cell):
    long = PRICES.rename_axis(columns="ticker").stack().astype(str).to_frame("close")
    if cell == "repeated":
        long = pd.concat([long, long[:1].assign(close="7")])
    else:
        long.iloc[0, 0] = cell
    assert_same(History.of(source(long), start="2015-01-05").prices, PRICES[1:])
    assert_same(History.of(source(long), assets="B,C").prices, PRICES[["B", "C"]])


def test_unused_files_refuse_nothing(tmp_path):
    PRICES["A"].rename("Close").to_csv(tmp_path / "A.csv")
    (tmp_path / "B.csv").write_text("Date,Close\n2015-01-02,5\n2015-01-05,halted")
    assert_same(read_prices(tmp_path, assets="A"), PRICES[["A"]])
    files = {"A": tmp_path / "A.csv", "C": tmp_path / "absent.csv"}
    assert_same(read_prices(files, assets="A"), PRICES[["A"]])


AWKWARD = DATA.parent / "awkward"


@pytest.mark.parametrize(
    "labels",
    [
        ["Consumer Price Index", "Long Interest Rate", "PE10"],
        ["Kuluttajahinnat", "Pitkä korko", "Arvostus"],
    ],
)
def test_statistics_beside_an_index_are_named_under_any_label(source, labels):
    frame = pd.read_csv(AWKWARD / "index_with_statistics.csv", index_col=0).drop(columns="Dividend")
    with pytest.warns(CtrsqWarning) as caught:
        read_prices(source(frame.set_axis(["Index", *labels], axis=1)))
    told = " ".join(str(each.message) for each in caught)
    assert all(repr(label) in told for label in labels) and "'Index'" not in told


@pytest.mark.parametrize(
    "footer", ["1985 - 2024,5%,5%", "10 Jahre,1%,2%\n5Y,1%,2%", "\n2015-24,1%,2%", "Moyenne,1%,2%"]
)
def test_averages_below_a_table_are_left_out(tmp_path, footer):
    clean = AWKWARD / "yearly_returns.csv"
    (tmp_path / "X.csv").write_text(clean.read_text() + footer)
    for file in (tmp_path / "X.csv", AWKWARD / "yearly_returns_with_averages.csv"):
        with pytest.warns(CtrsqWarning, match="has numbers but no date"):
            prices = read_prices(file, returns="percent")
        assert_same(prices, read_prices(clean, returns="percent"))


@pytest.mark.parametrize("start", [1985, 2000])
def test_the_return_of_the_starting_period_counts(start):
    table = pd.read_csv(AWKWARD / "yearly_returns.csv").assign(Bills="2%")
    history = History.of(table, start, cash_rate="Bills", returns="percent")
    assert len(history) == 2026 - start
    assert np.expm1(history.log_returns[0, 0]) == pytest.approx(
        float(table["Stocks"][start - 1985][:-1]) / 100
    )


def test_a_code_for_a_missing_cash_rate_is_refused():
    bills = pd.Series(2.0, PRICES.index).mask(PRICES.index == PRICES.index[5], -99.99)
    with pytest.raises(CtrsqError, match="codes for missing values"):
        History.of(PRICES, cash_rate=bills, cash_unit="percent")
    with pytest.raises(CtrsqError, match="code for a missing value"):
        Market.from_prices(PRICES, cash_rate=-99.99)
