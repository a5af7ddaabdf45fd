"""Choose what gives each row's value: a column of money, a count times a price, or a weight."""

import logging
import re
import warnings
from contextlib import suppress
from itertools import combinations

import numpy as np

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.holdings.words import (
    CODES,
    CURRENCY_LABELS,
    currencies,
    kind_of,
    speaks_of_cash,
    words_of,
)
from ctrsq.reading.tables import NumberColumn, Table, is_missing, is_number
from ctrsq.reading.tables.words import fold

REMEDY = "Write the numbers with two decimals, or without thousands separators."
ROUNDING = 0.005  # by which a product or a sum may be off
MOST_FACTORS = 40  # columns among which products are sought


class Values:
    """`sizes` has each row's value or weight, and `prices` the price of a unit, or NaN."""

    def __init__(self, table: Table, name_at: int, column: str | None) -> None:
        self.table = table
        self.labels = table.header[-1] if table.header else [""] * len(table.columns)
        self.cells = {i: table.text(i).to_pylist() for i in range(len(self.labels))}
        self.names = self.cells.pop(name_at)
        self.kinds = {i: self._kind(i) for i in self.cells if any(map(is_number, self.cells[i]))}
        self.products = self._find_products()
        chosen = self._choose() if column is None else self._labelled(column)
        self.are_weights = self._is_share(chosen[0])
        if not self.are_weights:
            chosen = self._in_one_currency(chosen, trusted=column is not None)
        prices = self._best("price")
        self.prices = self._glance(prices[0]) if len(prices) == 1 else np.full(len(table), np.nan)
        self.sizes = self._read(chosen[0])
        if len(chosen) > 1:
            if re.search(r"\(p\)|[Pp]ence|GB[pX]", self.labels[chosen[1]]):
                raise CtrsqError(f"{table.name} has prices in pence. Give them in pounds.")
            price, is_cash = self._read(chosen[1]), list(map(speaks_of_cash, self.names))
            self.sizes = self.sizes * np.where(np.isnan(price) & is_cash, 1, price)
        if len(self.kinds) > 1 and column is None:
            taken = " times ".join(repr(self.labels[i]) for i in chosen)
            logging.getLogger("ctrsq").info("%s: took %s for the holdings.", table.name, taken)

    def _read(self, i: int) -> np.ndarray:
        return NumberColumn(self.table, i, self.labels[i], REMEDY).read()

    def _glance(self, i: int) -> np.ndarray:
        """A fault does no harm in a column that only serves as evidence."""
        with suppress(CtrsqError), warnings.catch_warnings(action="ignore"):
            return NumberColumn(self.table, i, "", "").converted[0]
        return np.full(len(self.table), np.nan)

    def _kind(self, i: int) -> tuple[str | None, int]:
        kind, rank = kind_of(self.labels[i])
        return "weight" if kind not in (None, "other") and self._is_share(i) else kind, rank

    def _is_share(self, i: int) -> bool:
        percent = any("%" in cell for cell in [self.labels[i], *self.cells[i]])
        return percent or kind_of(self.labels[i])[0] == "weight"

    def _best(self, kind: str) -> list[int]:
        ranks = {i: rank for i, (own, rank) in self.kinds.items() if own == kind}
        return [i for i in ranks if ranks[i] == min(ranks.values())]

    def _find_products(self) -> dict[int, tuple[int, int]]:
        """Each column that is the product of two others on most rows, with those two."""
        plain = [i for i in self.kinds if self.kinds[i][0] != "other" and not self._is_share(i)]
        columns = {i: self._glance(i) for i in plain[:MOST_FACTORS]}
        factors = [i for i in columns if (np.abs(columns[i]) > 0.25).any()]  # not yields or returns
        products = {}
        for i, j in combinations(factors, 2):
            product = columns[i] * columns[j]
            telling = (np.abs(product) > 0) & (columns[i] != 1) & (columns[j] != 1)
            for k in columns.keys() - {i, j}:
                fits = np.isclose(product, columns[k], ROUNDING)[telling]
                if 2 * fits.sum() > len(fits):
                    products[k] = i, j
        return products

    def _labelled(self, column: str) -> list[int]:
        found = [i for i in self.kinds if self.labels[i] == column]
        found = found or [i for i in self.kinds if fold(self.labels[i]) == fold(column)]
        return self._one(found, repr(column))

    def _choose(self) -> list[int]:
        """One column, or a count and a price."""
        values, counts, prices, amounts = map(self._best, ("value", "count", "price", "amount"))
        factors = {i for pair in self.products.values() for i in pair}
        products = [k for k in self.products if k not in factors]
        if labelled := [i for i in values if i in self.products or i not in factors]:
            whole = [i for i in labelled if len(self._currencies(i)) < 2]
            return self._one(whole or labelled)
        if products:
            found = self._one([i for i in amounts if i in products] or products)
            if values:
                taken, passed = self.labels[found[0]], self.labels[values[0]]
                warn(f"{self.table.name}: took {taken!r}, as {passed!r} is only a factor of it.")
            return found
        prices = prices or [i for i in self.kinds if self._is_one_for_cash(i)]
        if amounts and (counts or self._is_money(amounts[0], prices)):
            return self._one(amounts)
        if len(counts or amounts) == len(prices) == 1:
            return [*(counts or amounts), *prices]
        alone = [i for i in self.kinds if len(self.kinds) == 1 and self._may_stand_alone(i)]
        return self._one(self._best("weight") or alone)

    def _one(self, found: list[int], sought: str = "the holdings' values") -> list[int]:
        if len(found) != 1:
            listed = ", ".join(repr(self.labels[i]) for i in self.kinds) or "none"
            raise CtrsqError(
                f"{self.table.name}: no one column holds {sought}. The columns of numbers are "
                f"{listed}. Set column to the label of the values in money, or of the weights. "
                "Counts of shares need a column of prices beside them, as in Quantity and Price."
            )
        return found

    def _may_stand_alone(self, i: int) -> bool:
        unlabelled = not re.sub(r"^Unnamed: .*", "", self.labels[i])
        are_weights = self._is_share(i) or abs(np.nansum(self._glance(i)) - 1) < ROUNDING
        return self.kinds[i][0] is None and (unlabelled or are_weights or self._shows_currency(i))

    def _shows_currency(self, i: int) -> bool:
        return bool(re.search(CODES, self.labels[i]) or currencies(self.cells[i]))

    def _is_one_for_cash(self, i: int) -> bool:
        """As a column of prices is, under any label."""
        cash = self._glance(i)[list(map(speaks_of_cash, self.names))]
        return self.kinds[i][0] is None and set(cash) == {1} and np.nanmax(self._glance(i)) > 1

    def _is_money(self, amount: int, priced_in: list[int]) -> bool:
        """An amount is money or a count. Counts are whole numbers."""
        if self._shows_currency(amount):
            return True
        label, amounts = self.labels[amount], self._glance(amount)
        if not priced_in:
            if not (amounts % 1 > 0).any():
                warn(f"{self.table.name}: {label!r} was read as money, not as a count of shares.")
            return True
        prices = self._glance(priced_in[0])
        priced = (prices > 0) & (prices != 1) & np.isfinite(amounts)
        counted, paid = (
            np.allclose(counts, counts.round(), 1e-6, 1e-3)
            for counts in (amounts[priced], amounts[priced] / prices[priced])
        )
        if counted == paid:
            raise CtrsqError(
                f"{self.table.name}: {label!r} may be money or a count of shares. If it is money, "
                f"set column={label}. If it is a count, call it Quantity."
            )
        if counted:
            warn(f"{self.table.name}: {label!r} was read as a count. If not, set column={label}.")
        return paid

    def _in_one_currency(self, chosen: list[int], trusted: bool) -> list[int]:
        """The `chosen` columns, or else the one that converts them."""
        last = chosen[-1]
        if len(mixed := currencies(self.cells[last]) if trusted else self._currencies(last)) < 2:
            return chosen
        others = [
            i
            for i, (kind, _) in self.kinds.items()
            if kind in ("value", "amount")
            or i in self.products
            or re.fullmatch(rf"(in )?({CODES})", self.labels[i])
        ]
        if not trusted and len(whole := [i for i in others if len(self._currencies(i)) < 2]) == 1:
            return whole
        raise CtrsqError(
            f"{self.table.name} has values in {' and '.join(mixed)}, which cannot be added up. "
            "Give them all in one currency, and set column to that column's label."
        )

    def _currencies(self, at: int) -> list[str]:
        """Those of a column: beside its numbers, in its label, or else elsewhere in its rows."""
        own, factors = currencies(self.cells[at]), self.products.get(at, ())
        said = re.search(CODES, self.labels[at]) or "base" in words_of(self.labels[at])
        exchanged = any(i in self.products or self.kinds[i][0] == "value" for i in factors)
        if said or exchanged or own not in ([], ["$"]):  # many currencies are dollars
            return own
        held = np.flatnonzero(np.abs(self._glance(at)) > 0)
        headings = np.compress(np.isnan(self._glance(at)), self.names)
        found = [currencies(self.cells[i]) for i in factors]
        found.append([name for name in dict.fromkeys(headings) if re.fullmatch(CODES, name)])
        for i in self.cells.keys() - self.kinds.keys():
            cells = [self.cells[i][row] for row in held if not is_missing(self.cells[i][row])]
            codes = [cell.replace("GBp", "GBX").upper().rstrip(".") for cell in cells]
            known = [code for code in codes if re.fullmatch(CODES, code)]
            labelled = set(words_of(self.labels[i])) & set(CURRENCY_LABELS)
            mostly = 2 * len(known) > len(codes) and set(map(len, codes)) == {3}
            found.append(list(dict.fromkeys(codes if labelled or mostly else known)))
        cash = " ".join(self.names[row] for row in held if speaks_of_cash(self.names[row]))
        return max([*found, list(dict.fromkeys(re.findall(CODES, cash)))], key=len)
