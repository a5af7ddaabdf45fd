"""Holdings as brokers and spreadsheets save them. The numbers are made up."""

import re
import warnings
from pathlib import Path

import pandas as pd
import pytest

from ctrsq import CtrsqError, CtrsqWarning
from ctrsq.allocation.trades import wealth_of
from ctrsq.reading.holdings import Holdings, read_holdings

pytestmark = pytest.mark.filterwarnings("error")

NAMES, SIZES = ["AAPL", "BRK.B", "cash"], [19050.0, -1200.5, 2400.0]
FILES = {
    "bare": "AAPL,19050\nBRK.B,-1200.5\ncash,2400\n",
    "any label, any order": "what\thow much ($)\nCash\t2400\nbrk-b\t-1200.5\naapl\t19050\n",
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


AWKWARD = Path(__file__).parent / "data" / "awkward"
RIGHT = {  # each holds 4,000, 6,000 and 2,000, and has the note that it must give, if any
    "amount_is_a_count": "read as a count",
    "summary_and_lots": "counted once",
    "cash_total": "added up",
    "transactions_below": "another table",
    "cash_without_symbol": "counted as cash",
    "core_and_pending": "'MMKXX\\*\\*', 'Pending Activity' counted as cash",
    "Nimi;Kpl;Hinta;Yhteensä|AAA;100;40;4000|BBB;50;120;6000|Cash;2000;1;2000": None,
    "Coin,Total,Amount,Rate|AAA,4000,100,40|BBB,6000,50,120|Cash,2000,2000,1": None,
    "Name,Held,Value,Sum|AAA,100,40,4000|BBB,50,120,6000|Cash,2000,1,2000": "only a factor",
    "Name,Shares Held,Price per share|AAA,100,40|BBB,50,120|Cash,2000,": None,
    "Name,Qty,Avg cost,Total,Value|AAA,100,30,3000,4000|BBB,50,9,450,6000|Cash,,,,2000": None,
    "Name,Value,Yield,Pays|AAA,4000,0.02,80|BBB,6000,0.03,180|Cash,2000,0.01,20": None,
    "Name,Amount,Price|AAA,$4000,$40|BBB,$6000,$120|Cash,$2000,$1": None,
    "AAA,1000|AAA,3000|AAA,4000|BBB,6000|BBB,6000|Cash,2000": "counted once",
    "AAA,1500|AAA,1000|AAA,500|BBB,6000|AAA,2500|AAA,2500|Cash,2000": "counted once",
    "Row,Name,Value|Summary,AAA,4000|Lot,AAA,4000|Summary,BBB,6000|Summary,Cash,2000": "once",
    "Account,Name,Value|IRA,AAA,2000|Joint,AAA,2000|IRA,BBB,6000|IRA,Cash,2000": "equal rows",
    "AAA,4000|BBB,6000|Stocks total,10000|Cash,2000|Total cash,2000|Total,12000": None,
    "AAA,4000|BBB,6000|Total cash,2000|Total incl. cash,12000": "counted as cash",
    "Name,Ccy,Value,Value (USD)|AAA,USD,4000,4000|BBB,JPY,900000,6000|Cash,USD,2000,2000": None,
    "Id,Ccy,Value,FX,Own|AAA,USD,4000,1,4000|BBB,EUR,5000,1.2,6000|Cash,USD,2000,1,2000": "factor",
    "WKN;Name;Wert|AAA;Alpha;4000|BBB;Beta;6000|;Verrechnungskonto;2000|;Summe;12000": "as cash",
    "Name,Qty,Price,Value|AAA,100,40,4000|BBB,50,120,6000|VXXXX,2000,1.00,2000": "as cash",
    "Cash balance,2000|Id,Name,Value|1,AAA,4000|2,BBB,6000|3,Cash,2000": "another table",
    "Name,Position (USD)|AAA,4000|BBB,6000|Cash,2000": None,
    "Name,Amount|AAA,4000|BBB,6000|Cash,2000": "read as money",
    "Name,Saldo,Cena|AAA,100,40|BBB,50,120|Cash,2000,1": "read as a count",
    "Osakkeet,10000|AAA,4000|BBB,6000|Cash,2000|Итого,12000": "left out 'Osakkeet', 'Итого'",
    "AAA,4000|AAA,1333|AAA,1333|AAA,1333|BBB,6000|Cash,2000": "counted once",
    "Id,Name,Value|AAA,A,4000|BBB,B,6000|--,Uninvested cash balance,2000": "as cash",
    "Name,Value|USD|AAA,4000|BBB,6000|VMFXX,2000": "'VMFXX' counted as cash",
}
REFUSED = {
    "shares_held": "Counts of shares need a column of prices",
    "two_currencies": "USD and JPY",
    "Nimi,Kpl|AAA,100|BBB,50|Cash,2000": "Set column",
    "Name,Price (USD)|AAA,40|BBB,120|Cash,1": "Set column",
    "Name,Amount,Price|AAA,4000,40|BBB,6000,120|Cash,2000,1": "may be money or a count",
    "Name,Währung,Wert|AAA,Euro,4000|BBB,Yen,900000": "EURO and YEN",
    "AAA,$4000|BBB,¥900000|Cash,$2000": "\\$ and ¥",
    "Name,Devise,Qty,Price|AAA,eur,100,40|BBB,chf,50,120|Cash,eur,2000,1": "EUR and CHF",
    "AAA,4000|BBB,6000|Cash USD,2000|Cash JPY,90000": "USD and JPY",
    "AAA,4000|BBB,6000|AAA,4000|BBB,6000": "same values twice",
    "Art,Name,Wert|Posten,AAA,4000|Teil,AAA,4000|Posten,BBB,6000|Teil,BBB,6000": "twice",
    "Name,Amount (shares)|AAA,100|BBB,50|Cash,2000": "Counts of shares",
    "Name,Valuutta,Value|AAA,USD,4000|BBB,KZT,90000|Cash,USD,2000": "USD and KZT",
    "Name,Currency,Value|AAA,GBP,4000|BBB,GBp,600000": "GBP and GBX",
    "Name,Value|USD|AAA,4000|Cash,2000|JPY|BBB,900000": "USD and JPY",
    "Name,Qty,Price (p)|AAA,100,4000|BBB,50,12000|Cash,2000,": "in pence",
    "AAA,4000|BBB,6000|CCC,10000": "has 'CCC'",
    "Name,Type,Value|AAA,Cash,4000|CCC,Cash,6000|Cash,Cash,2000": "has 'CCC'",
    "Name,Value|AAA,4000|Acme Cash Cows ETF,6000": "has 'Acme",
    "Name,Value|AAA,EUR 4000|CCC,EUR 6000": "has 'CCC'",
    "AAA,4000|Total Bond Fund,6000|Cash,2000": "If it is one of BBB",
}


def read_awkward(tmp_path, source, **options):
    file = AWKWARD / f"holdings_{source}.csv"
    if "|" in source:
        (file := tmp_path / "held.csv").write_text(source.replace("|", "\n"), encoding="utf-8")
    return read_holdings(file, ["AAA", "BBB", "cash"], "cash", **options).sizes


def test_money_is_told_from_counts_lots_totals_and_other_currencies(tmp_path):
    for source, note in RIGHT.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert read_awkward(tmp_path, source) == pytest.approx([4000, 6000, 2000]), source
        told = " ".join(str(each.message) for each in caught)
        assert re.search(note or "^$", told), source
    for source, cause in REFUSED.items():
        with pytest.raises(CtrsqError, match=cause):
            read_awkward(tmp_path, source)
    assert read_awkward(tmp_path, "shares_held", column="Shares Held") == [100, 50, 2000]


def test_an_asset_that_is_lacking_is_not_held(tmp_path):
    with pytest.warns(CtrsqWarning, match="lacks BBB, which you are taken not to hold"):
        assert read_awkward(tmp_path, "AAA,4000|cash,2000") == [4000, 0, 2000]
