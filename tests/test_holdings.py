"""Holdings as brokers and spreadsheets save them. The numbers are made up."""

import pandas as pd
import pytest

from ctrsq import CtrsqError, CtrsqWarning
from ctrsq.allocation.trades import wealth_of
from ctrsq.reading.holdings import Holdings, read_holdings

pytestmark = pytest.mark.filterwarnings("error")

NAMES, SIZES = ["AAPL", "BRK.B", "cash"], [19050.0, -1200.5, 2400.0]
FILES = {
    "bare": "AAPL,19050\nBRK.B,-1200.5\ncash,2400\n",
    "any label, any order": "what\thow much\nCash\t2400\nbrk-b\t-1200.5\naapl\t19050\n",
    "in a row": "Date,AAPL,BRK.B,cash\n2024-05-06,19050,-1200.5,2400\n",
    "a broker's": """"Positions for account 123 as of 05/06/2024"

Symbol,Description,Qty (Quantity),Price,Mkt Val (Market Value),Cost Basis,% of Acct
AAPL,APPLE INC,100,$190.50,"$19,050.00","$9,000.00",94.08%
BRK/B,BERKSHIRE,-5,$240.10,"($1,200.50)","-$1,000.00",-5.93%
Cash & Cash Investments,--,--,--,"$2,400.00",--,11.85%
Account Total,--,--,--,"$20,249.50","$8,000.00",--

"Prices are delayed by 15 minutes."
""",
    "german": "Name;Stück;Kurswert in EUR\nAAPL;100;19.050,00\nBRK.B;-5;-1.200,50\nCash;;2.400,00\n"
    ";;20.249,50\n",
    "quantities": "Ticker,Shares,Last Price\nAAPL,100,190.5\nBRK.B,-5,240.1\ncash,2400,1\n",
}


def read(tmp_path, text, **options):
    (tmp_path / "held.csv").write_text(text, encoding="utf-8")
    return read_holdings(tmp_path / "held.csv", NAMES, "cash", **options)


@pytest.mark.parametrize("shape", FILES)
def test_every_shape_gives_the_same_holdings(tmp_path, shape):
    assert read(tmp_path, FILES[shape]) == Holdings(pytest.approx(SIZES))


def test_a_workbook_is_searched_for_the_sheet_with_the_holdings(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"note": ["hello"]}).to_excel(book, sheet_name="cover")
        pd.Series(SIZES, NAMES, name="Value").to_excel(book, sheet_name="positions")
    assert read_holdings(tmp_path / "book.xlsx", NAMES).sizes == SIZES


def test_lots_are_added_and_a_wrong_total_is_noted(tmp_path):
    with pytest.warns(CtrsqWarning, match="rows of AAPL were added"):
        assert read(tmp_path, FILES["bare"] + "AAPL,50\n").sizes[0] == 19100
    with pytest.warns(CtrsqWarning, match="row 4 was left out as a total"):
        assert read(tmp_path, FILES["bare"] + "Total Bond Fund,7000\n").sizes == SIZES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FILES["bare"] + "TSLA,5\n", "has 'TSLA', which the run does not hold"),
        ("TSLA,5\n" + FILES["bare"], "has 'TSLA'"),
        ("AAPL,1\ncash,2\n", "lacks BRK.B"),
        ("name,value\nAAPL,1\nBRK.B,n/a\ncash,2\n", "row 3: 'BRK.B' has no value"),
        ("name,value\nAAPL,19,050\nBRK.B,1\ncash,2\n", "more cells than the header"),
        ("name,shares\nAAPL,1\nBRK.B,2\ncash,3\n", "Set column"),
        ("name,May,June\nAAPL,1,2\nBRK.B,2,3\ncash,3,4\n", "'May', 'June'. Set column"),
        ("Date,AAPL,BRK.B,cash\n2023,1,2,3\n2024,4,5,6\n", "needs one row"),
        ("a,b\n1,2\n", "names none of the holdings"),
    ],
)
def test_what_is_unclear_is_refused_by_name(tmp_path, text, cause):
    with pytest.raises(CtrsqError, match=cause):
        read(tmp_path, text)


def test_a_name_that_a_guessed_encoding_garbles_says_so(tmp_path):
    (tmp_path / "held.csv").write_bytes("Nestlé,1\ncash,2\n".encode("gbk"))
    with pytest.raises(CtrsqError, match="Save it as UTF-8"):
        read_holdings(tmp_path / "held.csv", ["Nestlé", "cash"])


def test_weights_leave_the_wealth_open_and_money_settles_it(tmp_path):
    weights = read(tmp_path, "name,Weight (%)\nAAPL,60\nBRK.B,30\ncash,10\n")
    assert wealth_of(weights, 5000) == 5000 and wealth_of(weights, None) is None
    assert wealth_of(Holdings([60, 30, 10]), None) == 100
    with pytest.raises(CtrsqError, match="add up to 100, but wealth is 5,000"):
        wealth_of(Holdings([60, 30, 10]), 5000)
    with pytest.raises(CtrsqError, match="weights add up to 90"):
        wealth_of(Holdings([60, 30, 0], are_weights=True), 5000)
