"""What the price reader does with doubtful and broken files."""

import gzip
import logging

import numpy as np
import pandas as pd
import pytest

from ctrsq.errors import CtrsqError, CtrsqWarning
from ctrsq.market.prices import periods_per_year, read_prices
from ctrsq.reading.prices import files
from ctrsq.reading.tables import SizeLimits

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "X.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_prices(tmp_path / "X.csv", **options)

    return read


def daily(header, *rows):
    days = pd.bdate_range("2023-01-02", periods=len(rows))
    return "\n".join([header, *(f"{day:%F},{row}" for day, row in zip(days, rows, strict=True))])


def dates(prices):
    return list(prices.index.strftime("%F"))


@pytest.mark.parametrize(
    ("frequency", "periods"),
    [
        ("B", 252),
        ("D", 365),
        ("W-FRI", 52),
        ("ME", 12),
        ("BMS", 12),
        ("QE", 4),
        ("YE", 1),
        ("h", 24 * 365),
    ],
)
def test_periods_per_year_of_a_file(read, frequency, periods):
    index = pd.date_range("1990-01-01", periods=24 * 9 if frequency == "h" else 26, freq=frequency)
    prices = read(pd.DataFrame({"A": 100.0}, index).to_csv())
    assert list(prices.index) == list(index)
    assert periods_per_year(prices.index) == periods


def test_daily_rows_are_counted_once_they_span_a_year():
    weekdays = pd.bdate_range("2015-01-01", "2020-12-31")
    assert periods_per_year(weekdays) == 261
    assert periods_per_year(weekdays.delete(slice(300, 700))) == 261  # a hole is no holiday
    assert periods_per_year(weekdays.delete(slice(1, None, 27))) == 252
    assert periods_per_year(weekdays.delete(slice(1, None, 14))) == 242
    six_days = pd.bdate_range("2015-01-01", "2020-12-31", freq="C", weekmask="1111101")
    assert periods_per_year(six_days) == periods_per_year(six_days[:40]) == 313


def test_holidays_and_a_stray_weekend_leave_the_frequency_alone():
    days = pd.bdate_range("2023-01-02", periods=100).delete([3, 20, 21, 50])
    assert periods_per_year(days.union(pd.to_datetime(["2023-02-11", "2023-02-12"]))) == 252
    assert periods_per_year(pd.date_range("2023-01-02", periods=100).delete([3, 20, 50])) == 365
    with pytest.raises(CtrsqError, match="two dates"):
        periods_per_year(days[:1])


@pytest.mark.parametrize("blank", ["", "null", ".", "#N/A N/A", "0"])
def test_a_blank_price_is_reported_and_is_no_loss(read, blank):
    with pytest.warns(CtrsqWarning, match="2023-01-04"):
        prices = read(daily("Date,A", 100, 101, blank, 120))
    assert prices["A"].tolist() == [100, 101, 120]


def test_nothing_is_filled(read):
    with pytest.warns(CtrsqWarning) as caught:
        prices = read(daily("Date,A,B", "100,", "101,5", ",6", "120,7"))
    np.testing.assert_array_equal(prices, [[100, np.nan], [101, 5], [np.nan, 6], [120, 7]])
    assert "A on 2023-01-04" in str(caught[0].message)
    assert "B from 2023-01-03" in str(caught[1].message)


def test_unit_jumps_are_dated(read):
    with pytest.warns(CtrsqWarning, match="2023-01-03.*2023-01-05"):
        read(daily("Date,A", 48.1, 4820, 4790, 48.3))


def test_the_column_taken_is_told_and_can_be_chosen(read, caplog):
    content = daily("Date,Close,Adj Close", "10,9", "11,10")
    with caplog.at_level(logging.INFO, "ctrsq"):
        assert read(content)["X"].tolist() == [9, 10]
    assert "'Adj Close'" in caplog.text
    assert read(content, column="close")["X"].tolist() == [10, 11]


def test_assets_can_be_chosen(read):
    assert list(read(daily("Date,A,B,C", "1,-2,3", "1,oops,3"), assets="C, A")) == ["C", "A"]


def test_day_and_month_need_the_option_when_both_fit(read):
    content = "Date,A\n01/02/2023,1\n01/03/2023,1\n01/04/2023,1"
    with pytest.raises(CtrsqError, match="date_order=dmy or date_order=mdy"):
        read(content)
    assert dates(read(content, date_order="mdy"))[0] == "2023-01-02"
    assert dates(read(content, date_order="dmy"))[0] == "2023-02-01"


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y"])
def test_years_of_monthly_dates_settle_their_order_aloud(read, spelling):
    index = pd.date_range("2020-01-01", periods=30, freq="MS")
    with pytest.warns(CtrsqWarning, match="date_order"):
        prices = read(pd.DataFrame({"A": 5.0}, index).to_csv(date_format=spelling))
    assert list(prices.index) == list(index)


def test_a_short_year_in_front_is_not_taken_for_a_day(read):
    content = "Date,A\n23-01-16,1\n23-01-17,1\n23-01-18,1"
    with pytest.raises(CtrsqError, match="date_order=ymd"):
        read(content)
    assert dates(read(content, date_order="ymd"))[0] == "2023-01-16"


def test_a_mark_that_reads_both_ways(read):
    content = "Date;A\n2023-01-02;1.234\n2023-01-03;1.250"
    with pytest.raises(CtrsqError, match=r"row 2.*decimal=point or decimal=comma"):
        read(content)
    assert read(content, decimal="comma")["A"].tolist() == [1234, 1250]
    assert read(content, decimal="point")["A"].tolist() == [1.234, 1.25]
    assert read(daily("Date,Kurs,Var. %", '"1.234","0,3%"', '"1.250","1,3%"'))["X"].iloc[0] == 1234


@pytest.mark.parametrize(
    "cell", ["1'234'567.5", "1 234 567,5", "12,34,567.5", "R$ 1.234.567,5", "1.2345675E+06"]
)
def test_number_spellings(read, cell):
    assert read(f"Date;A\n2023-01-02;{cell}\n2023-01-03;{cell}")["A"].iloc[0] == 1234567.5


def test_repeated_dates(read):
    content = "Date,A\n2023-01-02,10\n2023-01-03,11\n2023-01-03,"
    with pytest.warns(CtrsqWarning, match="repeat a date"):
        assert read(content + "11")["A"].tolist() == [10, 11]
    with pytest.raises(CtrsqError, match=r"rows 3 and 4.*duplicates=last"):
        read(content + "12")
    assert read(content + "12", duplicates="last")["A"].tolist() == [10, 12]


def test_assets_side_by_side_keep_their_own_dates(read):
    content = (
        "Date,A,Date,B\n2023-01-02,10,2023-01-03,5\n2023-01-03,11,2023-01-04,6\n2023-01-04,12,,"
    )
    with pytest.warns(CtrsqWarning, match="B from 2023-01-03"):
        np.testing.assert_array_equal(read(content), [[10, np.nan], [11, 5], [12, 6]])


@pytest.mark.parametrize(
    ("unit", "cells"),
    [
        ("percent", ["-10", "5"]),
        ("percent", ["-10%", "5%"]),
        ("fraction", ["(0.1)", "0.05"]),
        ("log", np.log([0.9, 1.05])),
    ],
)
def test_returns_need_the_option_and_then_compound(read, unit, cells):
    content = daily("Date,A", *cells)
    with pytest.raises(CtrsqError, match=r"look like returns.*returns=percent"):
        read(content)
    prices = read(content, returns=unit)
    assert prices["A"].tolist() == pytest.approx([100, 90, 94.5])
    assert dates(prices)[0] == "2022-12-30"


def test_weekly_returns_that_are_all_positive(read):
    weeks = pd.date_range("2023-01-06", periods=26, freq="W-FRI")
    content = "Weekly returns\n" + pd.DataFrame({"A": 0.006}, weeks).to_csv()
    with pytest.raises(CtrsqError, match="look like returns"):
        read(content)
    assert read(content, returns=False)["A"].iloc[0] == 0.006
    prices = read(content, returns="fraction")
    years = (len(prices) - 1) / periods_per_year(prices.index)
    assert (prices["A"].iloc[-1] / 100) ** (1 / years) - 1 == pytest.approx(0.365, abs=5e-4)


def test_a_file_of_several_return_tables(read):
    content = """Made from the 202306 database.
Missing data are indicated by -99.99 or -999.

  Average Value Weighted Returns -- Monthly
,Small Value,Food
192607,   2.00, -99.99
192608,  -1.00,   4.00

  Average Value Weighted Returns -- Annual
,Small Value,Food
  1927,  29.47,  -2.46

Copyright 2023
"""
    with pytest.warns(CtrsqWarning) as caught:
        prices = read(content, returns="percent")
    assert "another table" in str(caught[0].message)
    assert dates(prices) == ["1926-06-30", "1926-07-31", "1926-08-31"]
    assert list(prices) == ["Small Value", "Food"]
    np.testing.assert_allclose(prices, [[100, np.nan], [102, 100], [100.98, 104]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("Date,A\n", "no column of dates"),
        ("A,B\n1.5,2.5\n1.6,2.6", "no column of dates"),
        ("<!DOCTYPE html>\n<p>Too many requests", "HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\1\0\0", "not a CSV"),
        (b"PK\x03\x04 cut short", "cannot be read"),
        (b"PAR1 cut short", "cannot be read"),
        (daily("Date,A", 1, "about 2", 1), "row 3: 'about 2' in column 'A'"),
        (daily("Date,A", 1, "inf", 1), "row 3.*infinite"),
        (daily("Date,A,B", "1,1", '1,"1', "1,1"), "row 3 opens a quote"),
        (daily("Date,A", 1.5, '"1,5"', 1.5), "row 3.*decimal mark"),
        (daily("Date,A", *[5] * 20, -5), "negative price"),
        (daily("Date,A,A", "1,2", "1,2"), "columns 2 and 3 are all called 'A'"),
        (daily("Date,Close", "999.5", "1,000.5"), "row 3 has more cells"),
        (daily("Date,Open,High,Low", "1,2,1", "1,2,1"), "column=NAME"),
        (daily("d,o,h,l,c", *["100,102,99,101", "101,103,99,100"] * 5), "open, high, low"),
        ("Date,A\n2023-02-27,1\n2023-02-30,1\n2023-03-01,1", "row 3.*not a date"),
        ("Date,A\n2023-02-27,1\n,1\n2023-03-01,1", "row 3: the date is missing"),
        ("Date,A\n2023-0x-27,1\n2023-02-28,1\n2023-03-01,1", "row 2.*not a date"),
        ("Date,A\n13/01/2023,1\n14/01/2023,1\n01/15/2023,1", "row 4.*not a date"),
    ],
)
def test_broken_files_are_refused_with_the_cause(read, content, message):
    with pytest.raises(CtrsqError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [{"returns": True}, {"decimal": "dot"}, {"assets": "Z"}, {"column": "Z"}, {"encoding": "Z"}],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(CtrsqError, match=next(iter(options))):
        read(daily("Date,A", 1, 1), **options)


def test_bad_sources(read, tmp_path):
    read(daily("Date,A", 1, 1))
    for source, message in [
        (tmp_path / "*.csv", "does not exist"),
        ([tmp_path / "X.csv"] * 2, "both hold 'A'"),
        ([], "No price file"),
        (None, "from a path"),
    ]:
        with pytest.raises(CtrsqError, match=message):
            read_prices(source)


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(files, "LIMITS", SizeLimits(megabytes=1, rows=400, cells=10**6))
    for content in (b"1" * 2_000_000, gzip.compress(b"1" * 2_000_000)):
        with pytest.raises(CtrsqError, match="limit of 1 MB"):
            read(content)
    with pytest.raises(CtrsqError, match="limit of 400 rows"):
        read(daily("Date,A", *[1] * 500))


@pytest.mark.parametrize("exchange", ["Asia/Tokyo", "Europe/London", "America/New_York"])
def test_midnights_saved_in_utc_keep_their_trading_day(read, recwarn, exchange):
    days = pd.bdate_range("2023-03-01", periods=40)
    prices = read(pd.DataFrame({"A": 5.0}, days.tz_localize(exchange).tz_convert("UTC")).to_csv())
    assert list(prices.index) == list(days)
    assert len(recwarn) == (exchange != "America/New_York")


def test_a_damaged_first_row_is_not_taken_for_a_title(read):
    with pytest.raises(CtrsqError, match=r"row 2.*not a number"):
        read(daily("date,ticker,close", "A,about 1.5", "A,1.5", "A,1.6"))
    with pytest.raises(CtrsqError, match=r"row 2.*not a date"):
        read("Date,A\nNaN,1.5\n2023-01-03,1.5\n2023-01-04,1.6")


def test_tickers_that_differ_only_in_case_are_doubted(read):
    with pytest.warns(CtrsqWarning, match="Are they one"):
        read("date,ticker,close\n2023-01-02,ab,1\n2023-01-02,AB,1")


def test_a_failed_download_is_named(read):
    header = "Price,Adj Close,Close,Close\nTicker,GONE,A,GONE\nDate,,,"
    with pytest.warns(CtrsqWarning, match="no prices: GONE"):
        assert list(read(daily(header, ",1.5,", ",1.6,"))) == ["A"]
