"""The same few prices, as many sources write them."""

import gzip
import zipfile
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from ctrsq.errors import CtrsqWarning
from ctrsq.market.prices import read_prices

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.to_datetime(["2023-03-10", "2023-03-13", "2023-03-14"])
TABLE = pd.DataFrame({"A": [1180.5, 1168.25, 999.75], "B": [48.19, 47.95, 48.75]}, index=DAYS)


def text(header, row, newest_first=False):
    """`row` is a format of the day d, the prices a and b, and their German spellings ga and gb."""
    german = str.maketrans(",.", ".,")
    lines = [
        row.format(d=d, a=a, b=b, ga=f"{a:,.2f}".translate(german), gb=f"{b}".translate(german))
        for d, a, b in TABLE.itertuples()
    ]
    return "\n".join([header, *(lines[::-1] if newest_first else lines)]) + "\n"


def read(tmp_path, content, name="A.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_prices(tmp_path / name, **options)


def assert_prices(found, assets="AB", names=None):
    assert list(found.columns) == list(names or assets)
    assert list(found.index) == list(DAYS)
    assert found.to_numpy().tolist() == TABLE[list(assets)].to_numpy().tolist()


ONE_ASSET = {
    "yahoo": ("Date,Open,High,Low,Close,Adj Close,Volume", "{d:%F},1,2,1,2,{a},9", "Adj Close"),
    "yahoo page": ("Date\tOpen\tClose*\tAdj Close**", "{d:%b %d, %Y}\t1\t2\t{a:,}", "Adj Close**"),
    "yfinance history": (
        "Date,Open,High,Low,Close,Volume,Dividends,Stock Splits",
        "{d:%F} 00:00:00+09:00,1,2,1,{a},9,0.0,0.0",
        "Close",
    ),
    "nasdaq": ("Date, Close/Last, Volume, Open", "{d:%m/%d/%Y}, ${a}, N/A, $1.00", "Close/Last"),
    "investing": (
        '"Date","Price","Vol.","Change %"',
        '"{d:%m/%d/%Y}","{a:,}","4.5K","-1%"',
        "Price",
    ),
    "investing de": (
        "Datum,Zuletzt,Eröffn.,Hoch,+/- %",
        '{d:%d.%m.%Y},"{ga}",1,2,"0,3%"',
        "Zuletzt",
    ),
    "investing fr": ("Date,Dernier,Ouv., Plus Haut", '{d:%d/%m/%Y},"{ga}",1,2', "Dernier"),
    "investing es": ("Fecha,Último,Apertura,Máximo", '{d:%d.%m.%Y},"{ga}",1,2', "Último"),
    "investing ru": ("Дата,Цена,Откр.,Макс.", '{d:%d.%m.%Y},"{ga}",1,2', "Цена"),
    "investing ja": ("日付け,終値,始値,高値", '{d:%Y}年{d:%m}月{d:%d}日,"{a:,}",1,2', "終値"),
    "investing ko": ("날짜,종가,시가,고가", '{d:%Y- %m- %d},"{a:,}",1,2', "종가"),
    "stooq": ("Data,Otwarcie,Najwyzszy,Zamkniecie", "{d:%F},1,2,{a}", "Zamkniecie"),
    "stooq bulk": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>",
        "A,D,{d:%Y%m%d},000000,1,{a},20230101",
        "<CLOSE>",
    ),
    "metatrader": (
        "<DATE>\t<OPEN>\t<HIGH>\t<LOW>\t<CLOSE>",
        "{d:%Y.%m.%d}\t1\t2\t1\t{a}",
        "<CLOSE>",
    ),
    "fred": ("observation_date,A", "{d:%F},{a}", "A"),
    "wsj": ("Date, Open, High, Low, Close", "{d:%m/%d/%y}, 1, 2, 1, {a}", "Close"),
    "google": ("Date,Close", "{d.month}/{d.day}/{d.year} 16:00:00,{a}", "Close"),
    "alpha vantage": (
        "date,4. close,5. adjusted close,6. volume",
        "{d:%F},2,{a},9",
        "5. adjusted close",
    ),
    "tiingo": ("date,close,adjClose,adjHigh,divCash", "{d:%F}T00:00:00.000Z,2,{a},3,0", "adjClose"),
    "nse": (
        "Date ,series ,OPEN ,PREV. CLOSE ,ltp ,close ",
        '{d:%d-%b-%Y},EQ,1,2,3,"{a:,}"',
        "close",
    ),
    "coinmarketcap": (
        "timeOpen;timeClose;name;open;close;timestamp",
        '"{d:%F}T00:00:00.000Z";"{d:%F}T23:59:59.999Z";"A";1;{a};"{d:%F}T23:59:59.999Z"',
        "close",
    ),
    "bloomberg": (
        "Security,A\nStart Date,3/10/2023\nEnd Date,3/14/2023\nPeriod,D\n\nDate,PX_LAST,PX_VOLUME",
        "{d:%m/%d/%Y},{a},9",
        "PX_LAST",
    ),
    "quantmod": ('"Index","A.Open","A.Close","A.Adjusted"', "{d:%F},1,2,{a}", "Adjusted"),
    "unix time": ("time,open,close", "{d.value},1,{a}", "close"),
    "no header": ("", "{d:%F},{a}", "column 2"),
}


@pytest.mark.parametrize("source", ONE_ASSET)
def test_exports_of_one_asset(tmp_path, source):
    header, row, column = ONE_ASSET[source]
    prices = read(tmp_path, text(header, row, newest_first=True))
    assert_prices(prices, "A")
    assert prices.attrs["columns"] == {"A": column}


TWO_ASSETS = {
    "no date label": (",A,B", "{d:%F},{a},{b}"),
    "unlabelled dates last": ("A,B,", "{a},{b},{d:%F}"),
    "row numbers": (",Date,A,B", "{d.day},{d:%F},{a},{b}"),
    "dates last": ("A,B,Date", "{a},{b},{d:%F}"),
    "yfinance": (
        "Price,Adj Close,Adj Close,Close,Close\nTicker,A,B,A,B\nDate,,,,",
        "{d:%F},{a},{b},1,2",
    ),
    "yfinance by ticker": (
        "Ticker,A,A,B,B\nPrice,Open,Close,Open,Close\nDate,,,,",
        "{d:%F},1,{a},2,{b}",
    ),
    "old yfinance": (",Close,Close,Volume,Volume\n,A,B,A,B\nDate,,,,", "{d:%F},{a},{b},1,2"),
    "yfinance, index reset": (
        "Price,Date,Close,Close,Low,Low\nTicker,,A,B,A,B",
        "{d.day},{d:%F},{a},{b},1,2",
    ),
    "yfinance, saved twice": (
        "Price,Close,Close.1,Low,Low.1\nTicker,A,B,A,B\nDate,,,,",
        "{d:%F},{a},{b},1,2",
    ),
    "tuples": ("Date,\"('Close', 'A')\",\"('Close', 'B')\",\"('Low', 'A')\"", "{d:%F},{a},{b},1"),
    "joined labels": ("Date,Close_A,Adj Close_A,B Adj Close,B Volume", "{d:%F},1,{a},{b},2"),
    "merged cells": (",A,,B,\nDate,Open,Close,Open,Close", "{d:%F},1,{a},2,{b}"),
    "bloomberg": (
        ",A,B\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST",
        "{d:%d/%m/%Y},{a},{b}",
    ),
    "side by side": ("A,,,B,\nDate,PX_LAST,,Date,PX_LAST", "{d:%F},{a},,{d:%F},{b}"),
    "long": ("date,symbol,open,close", "{d:%F},A,1,{a}\n{d:%F},B,2,{b}"),
    "long, own labels": ("when,what,quote", "{d:%F},A,{a}\n{d:%F},B,{b}"),
    "long, zones": ("date,ticker,close", "{d:%F}T16:00-05:00,A,{a}\n{d:%F}T00:00+09:00,B,{b}"),
    "long, fields": (
        "date,ticker,field,value",
        "{d:%F},A,close,{a}\n{d:%F},A,volume,9\n{d:%F},B,close,{b}",
    ),
    "german": ("Kurse, in €;;\n;;\nDatum;A;B", "{d:%d}. März {d:%Y};{ga} €;{gb} €"),
    "spanish": ("Fecha|A|B", "{d:%d} de marzo de {d:%Y}|{ga}|{gb}"),
    "units": ("Date,A,B\n,USD,EUR", "{d:%d-%b-%y},US$ {a},{b} EUR"),
    "declared separator": ("sep=;\nDate;A;B", "{d:%A, %B %d, %Y};{a};{b}"),
    "spaces": ("   A   B", "{d:%Y%m%d}   {a}  {b}"),
    "r": ('"A","B"', '"{d:%F}",{a},{b}'),
    "date in parts": ("Year,Month,Day,A,B", "{d.year},{d.month},{d.day},{a},{b}"),
    "a line a cell": ('"Date,A,B"', '"{d:%F},{a},{b}"'),
    "comments": ("# made 2023-03-15, 3 rows\nDate,A,B", "{d:%F},{a},{b}\n\n# checked"),
}


@pytest.mark.parametrize("layout", TWO_ASSETS)
def test_layouts_of_two_assets(tmp_path, layout):
    assert_prices(read(tmp_path, text(*TWO_ASSETS[layout])))


@pytest.mark.parametrize(
    "names",
    [("NA", "0700"), ("LOW", "OPEN"), ("NAV", "NULL"), ("7203", "005930"), ("=1+1", "^GSPC")],
)
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,@,&", "{d:%F},{a},{b}"),
        ("date,ticker,close", "{d:%F},@,{a}\n{d:%F},&,{b}"),
        ("Price,Close,Close,Low,Low\nTicker,@,&,@,&\nDate,,,,", "{d:%F},{a},{b},1,2"),
        ("Ticker,@,&\nPrice,Close,Close\nDate,,", "{d:%F},{a},{b}"),
    ],
)
def test_tickers_stay_as_written(tmp_path, names, header, row):
    content = text(header, row).replace("@", names[0]).replace("&", names[1])
    assert_prices(read(tmp_path, content), names=names)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    content = text("Übersicht in €\nDate;A;B", "{d:%F};{ga};{gb}").replace("\n", line_end)
    assert_prices(read(tmp_path, content.encode(encoding)))


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("cp1251", "Дата,Цена,Откр.,Макс."),
        ("cp932", "日付,終値,始値,高値"),
        ("gbk", "日期,收盘,开盘,交易量"),
        ("cp949", "날짜,종가,시가,고가"),
    ],
)
def test_code_pages_of_other_scripts(tmp_path, encoding, header):
    assert_prices(read(tmp_path, text(header, "{d:%F},{a},1,2").encode(encoding)), "A")


def test_a_name_in_a_guessed_code_page_is_doubted(tmp_path):
    content = text("Date,Łódź,B", "{d:%F},{a},{b}").encode("cp1250")
    with pytest.warns(CtrsqWarning, match="encoding="):
        read(tmp_path, content)
    assert_prices(read(tmp_path, content, encoding="cp1250"), names=["Łódź", "B"])


def test_footers_and_repeated_headers_are_skipped(tmp_path):
    lines = text("Date,A,B", "{d:%F},{a},{b}").splitlines()
    lines.insert(2, lines[0])
    footer = ["", "Source: an exchange, 2023", '"Highest:1,180.50","Lowest:999.75",Change: -15%']
    assert_prices(read(tmp_path, "\n".join(lines + footer)))


def test_dates_across_the_top(tmp_path):
    assert_prices(read(tmp_path, TABLE.T.to_csv()))


def test_packed_files(tmp_path):
    assert_prices(read(tmp_path, gzip.compress(TABLE.to_csv().encode()), "p.csv.gz"))
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("p.CSV", TABLE.to_csv())
    assert_prices(read_prices(tmp_path / "p.zip"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
@pytest.mark.parametrize("levels", [None, (0, 1), (1, 0)])
def test_what_pandas_writes(tmp_path, suffix, levels):
    frame = TABLE.rename_axis("Date")
    if levels:
        frame = pd.concat({"Close": frame, "High": 2 * frame}, axis=1, names=["Price", "Ticker"])
        frame = frame.reorder_levels(levels, axis=1).sort_index(axis=1)
    path = tmp_path / f"p.{suffix}"
    frame.to_excel(path) if suffix == "xlsx" else frame.tz_localize("Asia/Tokyo").to_parquet(path)
    assert_prices(read_prices(path))


def test_parquet_types(tmp_path):
    columns = {
        "date": [day.date() for day in DAYS],
        "ticker": pa.array(["A"] * 3).dictionary_encode(),
        "close": [Decimal(str(price)) for price in TABLE["A"]],
    }
    pyarrow.parquet.write_table(pa.table(columns), tmp_path / "p.parquet")
    assert_prices(read_prices(tmp_path / "p.parquet"), "A")


def test_workbook_with_an_asset_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for asset in "AB":
        sheet = book.create_sheet(asset)
        for row in [["Closing prices"], [], ["Date", "Close"], *TABLE[asset].items()]:
            sheet.append(row)
    book.save(tmp_path / "p.xlsx")
    assert_prices(read_prices(tmp_path / "p.xlsx"))
    assert_prices(read_prices(tmp_path / "p.xlsx", sheet="B"), "B", names=["B"])


def test_a_workbook_number_is_never_read_as_thousands(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Date", 700], [DAYS[0], 1.234], [DAYS[1], "1,25"]]:
        book.active.append(row)
    book.active["B1"].number_format = "0000"
    book.save(tmp_path / "p.xlsx")
    assert read_prices(tmp_path / "p.xlsx")["0700"].tolist() == [1.234, 1.25]


def test_several_files(tmp_path):
    folder = tmp_path / "my [prices] ^&"
    folder.mkdir()
    paths = [folder / "A Historical Data.csv", folder / "B[1].csv"]
    paths[0].write_text(text("Date,Price", "{d:%m/%d/%Y},{a}", newest_first=True))
    paths[1].write_text(text("Datum;Schluss", "{d:%d.%m.%Y};{gb}"))
    assert_prices(read_prices(paths), names=["A", "B[1]"])
    assert_prices(read_prices(str(folder)), names=["A", "B[1]"])
    assert_prices(read_prices({"y": paths[1], "x": str(paths[0])}), "BA", names="yx")
