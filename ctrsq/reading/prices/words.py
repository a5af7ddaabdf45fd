"""What the headers of price files mean, in the languages of the usual sources."""

import re
from enum import IntEnum
from functools import lru_cache

from ctrsq.reading.tables.words import fold, folded_words


class Field(IntEnum):
    """What a column holds. Among prices, the lowest is preferred."""

    ADJUSTED = 0
    CLOSE = 1
    PRICE = 2
    RETURN = 3
    OTHER = 4


DATE_WORDS = folded_words("""
    date dates datetime timestamp observation_date trade_date trading_date price_date as_of_date
    caldt datadate datum data fecha dato tarih päivämäärä tanggal tarikh ngày дата ημερομηνία
    日付 日付け 日期 交易日期 날짜 일자
    تاريخ תאריך วันเดือนปี time day week month quarter year period time_period
    open_time unix snapped_at tag monat jahr exchange_date dt ds
""")
ASSET_WORDS = folded_words("""
    ticker symbol tic ric ts_code asset asset_id instrument security stock code stock_code isin
    permno secid cusip wkn kürzel symbole símbolo тикер 代码 股票代码
    コード 銘柄コード fund coin pair
    wertpapier aktie titre activo ativo company name variable id
""")
CRSP_PRICES = folded_words("prc dlyprc mthprc")
TOTAL_RETURNS = folded_words("ret dlyret mthret total_return total_returns")
FIELD_WORDS = {
    Field.ADJUSTED: """
        adj_close adjusted_close adjusted adj close_adj close_adjusted adjusted_closing_price
        adj_close_price adjusted_close_price adj_price adjusted_price price_adjusted adj_nav
        total_return_index tot_return_index_gross_dvds tot_return_index_net_dvds
        bereinigter_schlusskurs adj_schluss schluss_bereinigt cierre_ajustado clôture_ajustée
        cours_de_clôture_ajusté fechamento_ajustado chiusura_aggiustata
        調整後終値 复权收盘价 수정종가
    """,
    Field.CLOSE: """
        closing_value closing_level closing_nav last_close
        close close/last closing closing_price close_price price_close px_last px_close schluss
        schlusskurs schlusskurse clôture cours_de_clôture cierre fechamento chiusura slot slotkoers
        zamknięcie stängningskurs slutkurs kapanış закрытие
        終値 收盘 收盘价 收盤 收盤價 收市 종가
    """,
    Field.PRICE: """
        price prices last last_price settle settlement nav value obs_value px level index_level
        zuletzt kurs preis dernier cours prix último precio preço prezzo laatste koers ostatnio cena
        senaste viimeisin şimdi terakhir lần_cuối цена τελευταία שער اخر_سعر ล่าสุด
    """,
    Field.RETURN: "return log_return rendite",
    Field.OTHER: """
        open high low volume vol change chg change_pct pct_change dividend dividends stock_splits
        capital_gains open_price high_price low_price px_open px_high px_low px_volume px_bid px_ask
        adj_open adj_high adj_low adj_volume prev_close previous_close unadjusted_close bid ask vwap
        turnover market_cap open_int open_interest repaired eröffn eröffnung erster hoch tief
        volumen umsatz ouv ouverture plus_haut plus_bas variation apertura máximo mínimo var
        abertura máxima mínima massimo minimo otwarcie najwyższy najniższy wolumen откр макс мин
        объём 始値 高値 安値 出来高 开盘 高 低 交易量 成交量 시가 고가 저가 거래량
        yield yld dividend_yield div_yield div_yld dvd_yld dy div eqy_dvd_yld_12m eqy_dvd_yld_ind
        dividendenrendite dividende pe pe_ratio eps earnings shares_outstanding
    """,
}
FIELDS = {word: field for field, text in FIELD_WORDS.items() for word in folded_words(text)}
FIELDS |= dict.fromkeys(CRSP_PRICES, Field.PRICE) | dict.fromkeys(TOTAL_RETURNS, Field.RETURN)
STATISTICS = (  # High Yield is a kind of bond
    r"(?<!high )(?<!high)(?:yield|yld|rendite|rendement|zins|zinsen|zinssatz|金利|利率)$"
    r"|\b(?:rate|ratio|cpi|cape|p ?e ?\d+|inflation|taux|tasa|taxa|tasso|kgv)\b"
)
CURRENCIES = "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|CNY|HKD|INR|SEK|NOK|DKK|PLN|BRL|KRW|[$€£¥₹]"


def is_date_label(label: str) -> bool:
    word = fold(re.sub(r"\(.*\)|\.\d+$", "", label))
    return word in DATE_WORDS or bool(re.search(r"(?i)(?:^|[ _.])date(?:$|[ _.])", label))


@lru_cache(maxsize=4096)
def field_of(label: str) -> Field | None:
    """`4. close`, `<CLOSE>`, `Close*`, `Close (USD)` and `Daily closing prices` are all closes."""
    label = re.sub(r"^\d\w?\. |\.\d+$", "", label)
    label = re.sub(r"(?i)(?<=close)\s*(?:adjusted )?close price adjusted for.*", "", label)
    label = re.sub(rf"(?i)[ _(\[]+(?:in )?(?:{CURRENCIES})[)\]]?$", "", label)
    label = re.sub(r"(?i)^(?:daily|weekly|monthly|official)[ _]", "", label)
    singular = re.sub(r"(?<=[a-z])s$|(?<=[A-Z]{5})S$", "", label)  # PXS is a ticker
    return FIELDS.get(fold(label), FIELDS.get(fold(singular)))


def is_known_label(label: str) -> bool:
    return is_date_label(label) or fold(label) in ASSET_WORDS or field_of(label) is not None


def names_a_statistic(label: str) -> bool:
    return re.search(STATISTICS, re.sub(r"[\W_]+", " ", label.casefold()).strip()) is not None


def is_unit(label: str) -> bool:
    """Such as `USD`, `in €`, `$/oz`, `[points]`, or a dash for none."""
    named = rf"(?:in )?(?:(?:{CURRENCIES}|U\$)(?:(?:/| per )(?!{CURRENCIES})\w+)?|%|points|pts)"
    return re.fullmatch(rf"(?i){named}|\({named}\)|\[.*\]|[-–—]*", label) is not None


def split_label(label: str) -> tuple[str, str] | None:
    """The asset and the field of `AAPL.Close`, `Adj Close_AAPL` or `('Close', 'AAPL')`."""
    pair = re.fullmatch(r"\('(.*)', '(.*)'\)|(.*?) *\((.*)\)", label)
    halves = [tuple(part for part in pair.groups() if part is not None)] if pair else []
    cuts = [] if label.startswith("('") else re.finditer(r" [-|] |[ _.:|/-]+", label)
    halves += [(label[: cut.start()], label[cut.end() :]) for cut in cuts]
    readings = [
        (asset, field)
        for left, right in halves
        for asset, field in [(left, right), (right, left)]
        if asset and field_of(field) is not None
    ]
    # The longest field wins, and LOW_Close is the close of LOW.
    return max(readings, key=lambda r: (not could_be_ticker(r[1]), len(r[1])), default=None)


def could_be_ticker(label: str) -> bool:
    """LOW, OPEN and NAV are listed companies as well as fields."""
    return re.fullmatch("[A-Z]{1,4}", label) is not None
