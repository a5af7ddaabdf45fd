"""Files in the shapes of real exports, with made-up numbers, and their right values."""

import pandas as pd
import pytest
from market_data import PRICE_FILES as DATA
from market_data import assert_same

from ctrsq import CtrsqError, CtrsqWarning, read_prices

pytestmark = pytest.mark.filterwarnings("error", "ignore:Estimated means")

CLEAN = pd.read_csv(DATA / "clean.csv", index_col=0, parse_dates=True)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else content.to_csv()
        (tmp_path / "X.csv").write_text(text, encoding="utf-8")
        return read_prices(tmp_path / "X.csv", **options)

    return read


@pytest.mark.parametrize(
    ("file", "assets"),
    [
        ("yfinance.csv", list(CLEAN)),
        ("long.csv", list(CLEAN)),
        ("spreadsheet-de.csv", list(CLEAN)),
        ("investing (1).csv", ["ALDR"]),
        ("nasdaq.csv", ["CEDR"]),
    ],
)
def test_exports_give_the_clean_table(file, assets):
    assert_same(read_prices(DATA / file).set_axis(assets, axis=1), CLEAN[assets])


def test_a_row_of_nulls_is_left_out():
    with pytest.warns(CtrsqWarning, match="2023-02-11"):
        assert read_prices(DATA / "yahoo.csv")["yahoo"].tolist() == CLEAN["ALDR"].tolist()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text.replace(",ALDR,", ",ALDR\xa0,", 3),
        lambda text: text.replace(",ALDR,", ",ALDR\0,", 1) + "\0" * 500,
        lambda text: text.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789."}),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_invisible_and_wide_characters_change_nothing(tmp_path, spoil, suffix):
    text = spoil(CLEAN.rename_axis(columns="ticker").stack().rename("close").to_csv())
    path = tmp_path / f"X.{suffix}"
    if suffix == "csv":
        path.write_text(text, encoding="utf-8")
    else:
        labels, *rows = (line.split(",") for line in text.rstrip("\0").splitlines())
        pd.DataFrame(rows, columns=labels).to_parquet(path)
    assert_same(read_prices(path), CLEAN)


def test_a_footnote_is_no_digit_and_a_name_keeps_its_width(read):
    text = "Date,日経２２５\n2023-01-02,１００\n2023-01-03,101"
    assert read(text)["日経２２５"].tolist() == [100, 101]
    with pytest.raises(CtrsqError, match=r"'101²' .* is not a number"):
        read(text + "²")


def test_months_written_as_decimals(read):
    prices = read_prices(DATA / "shiller_decimal_months.csv")
    assert list(prices.index) == list(pd.date_range("2020-01-31", periods=14, freq="ME"))
    assert prices.loc["2020-10-31", "P"] == 3194.62
    with pytest.raises(CtrsqError, match=r"'2020\.25' is not a date"):
        read("Date,P\n2019.0,5\n2020.0,5\n2020.25,6\n2021.0,7")


def test_serial_dates_under_a_blank_label(read):
    serials = CLEAN.set_axis((CLEAN.index - pd.Timestamp("1899-12-30")).days.rename(None))
    with pytest.warns(CtrsqWarning, match="44928 was read as 2023-01-02"):
        assert_same(read(serials), CLEAN)
    with pytest.raises(CtrsqError, match="no column of dates"):
        read(serials.sample(frac=1, random_state=0))


@pytest.mark.parametrize(
    "label", ["Closing prices", "CLOSING PRICES", "Daily closes", "Adjusted closing prices"]
)
def test_a_described_close_is_named_after_its_sheet(tmp_path, label):
    with pd.ExcelWriter(tmp_path / "X.xlsx") as book:
        for asset in CLEAN:
            CLEAN[asset][:5].rename(label).to_excel(book, sheet_name=asset)
    assert_same(read_prices(tmp_path / "X.xlsx"), CLEAN[:5])


def test_a_described_close_is_named_after_its_file():
    assert list(read_prices(DATA / "closing_prices_header.csv")) == ["closing_prices_header"]


@pytest.mark.parametrize("units", [",,-,-", ",,USD,shares", "yyyy-mm-dd,text,pence,lots"])
def test_a_row_of_units_in_a_long_table(read, units):
    prices = read((DATA / "units_row.csv").read_text().replace(",,-,-", units))
    assert prices.to_dict("list") == {"A": [103.82, 99.6, 100.73], "B": [103.79, 100.17, 101.25]}


@pytest.mark.parametrize("units", ["-,%", "$/oz,USD per barrel", "[pence],points"])
def test_a_row_of_units_in_a_wide_table(read, units):
    assert list(read(f"Date,A,B\n,{units}\n2023-01-02,1,2\n2023-01-03,1,2")) == ["A", "B"]


def test_bars_without_a_header():
    file = DATA / "metatrader4_no_header.csv"
    with pytest.warns(CtrsqWarning, match="the close is column 6"):
        prices = read_prices(file)
    assert prices["metatrader4_no_header"].tolist()[:2] == [1.3018, 1.30608]
    assert_same(read_prices(file, column="column 6"), prices)
    assert read_prices(file, column="High").iloc[0].tolist() == [1.3038]


def test_hourly_bars_without_a_header_keep_their_times(read):
    rows = (f"2021.01.04,{hour}:00,10,12,9,1{hour % 2},500" for hour in range(8, 12))
    with pytest.warns(CtrsqWarning, match="no header"):
        prices = read("\n".join(rows))
    assert dict(zip(prices.index.hour, prices["X"], strict=True)) == {8: 10, 9: 11, 10: 10, 11: 11}
