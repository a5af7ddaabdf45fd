"""Match the names that an account gives to those of a run."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.holdings.words import is_total
from ctrsq.reading.tables.words import fold


class Names:
    """Case, spaces and punctuation count only where they tell two holdings apart."""

    def __init__(self, names: Sequence[str], cash: str | None) -> None:
        self.names, self.cash = list(names), cash
        counts = Counter(map(fold, names))
        self.folded = {fold(name): name for name in names if counts[fold(name)] == 1 and fold(name)}

    def find(self, cell: str) -> str | None:
        if cell in self.names:
            return cell
        is_cash = re.match(r"(?i)cash\b", cell) and not is_total(cell)
        return self.folded.get(fold(cell)) or (self.cash if is_cash else None)

    def among(self, cells: Iterable[str]) -> set[str]:
        return {name for cell in cells if (name := self.find(cell))}

    def totals(
        self, place: str, given: Sequence[tuple[str, float]], advice: str = ""
    ) -> list[float]:
        found = [self.find(cell) for cell, _ in given]
        missing = [name for name in self.names if name not in found]
        if unknown := [cell for (cell, _), name in zip(given, found, strict=True) if name is None]:
            shown = ", ".join(_with_guess(cell, missing) for cell in unknown[:20])
            raise CtrsqError(
                f"{place} has {shown}, which the run does not hold. The run holds "
                f"{', '.join(self.names)}.{advice}"
            )
        if missing:
            warn(f"{place} lacks {', '.join(missing)}, which you are taken not to hold.")
        if repeated := [name for name, count in Counter(found).items() if count > 1]:
            warn(f"{place}: the several rows of {', '.join(map(str, repeated))} were added up.")
        sums = dict.fromkeys(self.names, 0.0)
        for name, (_, size) in zip(found, given, strict=True):
            sums[str(name)] += size
        return list(sums.values())


def _with_guess(cell: str, candidates: Sequence[str]) -> str:
    close = get_close_matches(cell, candidates, 1)
    return repr(cell[:60]) + (f" (for {close[0]}?)" if close else "")
