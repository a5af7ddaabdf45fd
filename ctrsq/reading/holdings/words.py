"""What the labels and the cells of a holdings file mean."""

import re

from ctrsq.reading.tables.numbers import CURRENCY
from ctrsq.reading.tables.words import fold, folded_words

# The labels of each kind of column, the likeliest first. An amount may be money or a count.
LABELS = {
    "other": """cost costs basis gain gains loss profit change purchase paid average avg income
        dividend accrued date einstand einstandswert einstandskurs kaufwert kaufkurs gewinn revient
        coste
    """,
    "price": """price last-price share-price current-price market-price last close closing nav kurs
        cours prix precio preço prezzo koers 現在値
    """,
    "weight": "weight weights allocation percent of-account of-portfolio gewicht anteil",
    "value": """market-value mkt-val mkt-value current-value position-value total-value value worth
        valuation kurswert marktwert wert valorisation valeur valor valore controvalore waarde värde
        wartość 評価額 市值 money dollars euros
    """,
    "count": """quantity qty shares units position stück anzahl quantité cantidad quantità aantal
        antal 数量
    """,
    "amount": "amount balance betrag montant importe saldo",
}
KINDS = {word: kind for kind, text in LABELS.items() for word in folded_words(text)}
TOTALS = folded_words("""
    total totals subtotal sum summary summe zwischensumme gesamt totale totaal 合計 小計 合计
""")
CASH = folded_words("""
    cash bargeld barbestand guthaben liquidität verrechnungskonto liquidités espèces efectivo
    liquidez liquidità contanti kontanter 現金 预存款 现金 預り金
""")
CURRENCY_LABELS = folded_words("currency ccy währung devise moneda moeda valuta waluta 通貨")
LIKE_CASH = (  # with the symbols of American money-market funds
    r"(?i:money[ -]market|geldmarkt|monétaire|bank deposit|\b(?:pending|unsettled|sweep)\b)"
    r"|^[A-Z]{3}XX\b"
)
CODES = (
    r"\b(?:USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|CNY|CNH|HKD|SGD|TWD|KRW|INR|SEK|NOK|DKK|PLN|CZK|HUF"
    r"|TRY|ILS|ZAR|BRL|MXN|RON|RUB|THB|IDR|MYR|VND|AED|SAR|ARS|CLP|ISK|UAH)\b|[$€£¥₹₩]"
)


def words_of(text: str) -> list[str]:
    return folded_words(re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]", " ", text))


def kind_of(label: str) -> tuple[str | None, int]:
    """A column's kind, and a rank that is low if the whole label is a likely one."""
    bare = fold(re.sub(rf"\(.*\)|\[.*\]|\s(?i:in )?(?:{CODES})$", "", label))  # less any gloss
    words = words_of(label)
    kinds = {KINDS.get(word) for word in words}
    if KINDS.get(bare) == "count" and re.search(CODES, label):  # as in "Position (USD)"
        return "amount", len(KINDS)
    if bare in KINDS and kinds - {None} != {"amount", "count"}:  # unlike "Amount (shares)"
        return KINDS[bare], list(KINDS).index(bare)
    if "value" in kinds and {"share", "unit", "par", "face", "book"} & set(words):
        return "other", len(KINDS)
    kinds |= {"count"} if {"share", "unit"} & set(words) else set()
    return next((kind for kind in LABELS if kind in kinds), None), len(KINDS)


def is_total(cell: str) -> bool:
    return any(word in TOTALS for word in words_of(cell))


def speaks_of_cash(cell: str, anywhere: bool = False) -> bool:
    """As "Cash & sweep" and "Total cash" do. "Acme Cash Cows ETF" does so only `anywhere`."""
    words = [word for word in words_of(cell) if word not in TOTALS]
    ends = words[:1] if is_total(cell) else words if anywhere else words[:1] + words[-1:]
    return any(word in CASH for word in ends) or re.search(LIKE_CASH, cell) is not None


def currencies(cells: list[str]) -> list[str]:
    """The different ones that stand beside numbers or alone, in the order in which they come."""
    found = (re.search(rf"^[-+(]?({CURRENCY})|({CURRENCY})\)?$", cell) for cell in cells)
    return list(dict.fromkeys(match[1] or match[2] for match in found if match))
