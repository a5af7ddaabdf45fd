"""Numbers as people spell them: decimal commas, grouped thousands, currencies and percent signs."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ctrsq.errors import CtrsqError, warn
from ctrsq.reading.tables.table import Table, mask_of

# These patterns run under both Python's re and Arrow's RE2.
MISSING = (
    r"(?i)^(?:|[-–—.?]+|[$€£] ?-|null|none|nil|<?na[nt]?>?|n[./][adv]\.?|nd|k\.a\.|missing"
    r"|#n/a.*|#n/d|#nv|#[a-z/0]+[!?])$"
)
CURRENCY = (
    r"(?:[A-Z]{0,3}[$€£¥￥₹₩₽₺₪฿₫₴₱¢₿]|[A-Z]{3}|GBp|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|Rp|TL"
    r"|руб\.?|[円元원])"
)
CLEANING = [
    (r'^="(.*)"$|^\'', r"\1"),  # the ways to keep a spreadsheet from touching a cell
    ("[−–]", "-"),
    (rf"^([-+(]?) *{CURRENCY} *", r"\1"),
    (rf" *(?:{CURRENCY}|%|p)(\)?)$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"(\d)[ '’](\d\d\d)", r"\1_\2"),
    (r"(\d)[ '’](\d\d\d)", r"\1_\2"),  # again, as neighbouring groups overlap
]
SCIENTIFIC = r"\d*[.,]?\d+[eE][-+]?\d+"
WHOLE = {  # Indian grouping, 12,34,567, included
    ".": r"\d+|[1-9]\d{0,2}(?:,\d\d)*(?:[,_]\d\d\d)+",
    ",": r"\d+|[1-9]\d{0,2}(?:[._]\d\d\d)+",
}
SPELLING = {
    mark: rf"^[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+|{SCIENTIFIC})$"
    for mark, whole in WHOLE.items()
}
SAMPLE_CELLS = 2000


def is_missing(cell: str) -> bool:
    return re.match(MISSING, cell) is not None


def is_number(cell: str) -> bool:
    for pattern, replacement in CLEANING:
        cell = re.sub(pattern, replacement, cell)
    return any(re.match(spelling, cell) for spelling in SPELLING.values())


@dataclass(frozen=True)
class NumberColumn:
    """A column as float64, NaN where missing. `5%` is 0.05. It is converted when first read.

    `decimal` is "." or ",". Without it the cells decide, and `remedy` ends the message if they
    cannot. `codes` is a pattern of further cells that stand for a missing value.
    """

    table: Table
    column: int
    label: str
    remedy: str
    decimal: str | None = None
    codes: str | None = None

    @cached_property
    def _mark(self) -> str:
        return self.decimal or _decimal_mark(self.table, self.column, self.remedy)

    @cached_property
    def converted(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, and where a value is NaN because its cell holds other text."""
        cells = self.table.columns[self.column]
        unreadable = np.zeros(len(cells), dtype=bool)
        if cells.type != pa.string():
            return np.array(cells.cast(pa.float64(), safe=False).to_numpy()), unreadable
        if self.codes:
            cells = pc.replace_substring_regex(cells, self.codes, "")
        values = np.empty(len(cells))
        for start in range(0, len(cells), 100_000):
            block = slice(start, start + 100_000)
            values[block], unreadable[block] = _convert(cells[block], self._mark)
        return values, unreadable

    def read(self, positions: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The values in these rows, among which any other text is an error."""
        values, unreadable = self.converted
        if (bad := unreadable[positions]).any():
            position = int(np.arange(len(values))[positions][bad].min())
            cell = self.table.columns[self.column][position].as_py()
            reason = f" with {self._mark!r} as the decimal mark" if is_number(cell) else ""
            problem = f"{cell[:40]!r} in column {self.label!r} is not a number{reason}"
            raise CtrsqError(f"{self.table.where(position)}: {problem}.")
        return values[positions]


def _convert(cells: pa.ChunkedArray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which cells are neither numbers nor missing."""
    if (plain := _convert_plain(cells, mark)) is not None:
        return plain, np.zeros(len(plain), dtype=bool)
    bare = _bare(cells)
    valid = pc.match_substring_regex(bare, SPELLING[mark])
    unreadable = ~mask_of(valid) & ~mask_of(pc.match_substring_regex(cells, MISSING))
    grouping = "[,_]" if mark == "." else "[._]"
    scientific = pc.match_substring(bare, "e", ignore_case=True)
    digits = pc.if_else(scientific, bare, pc.replace_substring_regex(bare, grouping, ""))
    digits = pc.if_else(valid, pc.replace_substring(digits, ",", "."), "nan")
    values = digits.cast(pa.float64()).to_numpy()
    percent = mask_of(pc.match_substring(cells, "%"))
    return np.where(percent, values / 100, values), unreadable


def _convert_plain(cells: pa.ChunkedArray, mark: str) -> np.ndarray | None:
    """The quick way, for cells with nothing in them but a number."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:  # with a null in place of "nan", Arrow 15 garbles a slice of text
        return pc.if_else(pc.equal(cells, ""), "nan", cells).cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _bare(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pc.any(pc.match_substring_regex(cells, r"[^\d.,e+-]|-$")).as_py():
        for pattern, replacement in CLEANING:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _evidence(cells: pa.ChunkedArray) -> tuple[str | None, int | None]:
    """The mark that a column proves, and the position of a cell that reads both ways (1.234)."""
    if cells.type != pa.string():
        return None, None
    positions = np.arange(0, len(cells), 1 + len(cells) // SAMPLE_CELLS)
    bare = _bare(cells.take(positions))
    point, comma = (mask_of(pc.match_substring_regex(bare, SPELLING[mark])) for mark in ".,")
    marked = mask_of(pc.match_substring_regex(bare, r"[.,]\d\d\d$"))
    doubtful = positions[point & comma & marked]
    points, commas = (point & ~comma).sum(), (comma & ~point).sum()
    proven = None if not points + commas else "." if points >= commas else ","
    return proven, int(doubtful[0]) if len(doubtful) else None


def _decimal_mark(table: Table, column: int, remedy: str) -> str:
    """What the column proves, or else its neighbours, or else the separator."""
    proven, doubtful = _evidence(table.columns[column])
    if proven or doubtful is None:
        return proven or "."
    neighbours = {_evidence(cells)[0] for cells in table.columns[:50]} - {None}
    if len(neighbours) == 1:
        return str(neighbours.pop())
    cell = table.columns[column][doubtful].as_py()
    if table.separator == "," and "," not in cell and not neighbours:
        return "."
    doubt = f"{table.where(doubtful)}: the mark in {cell!r} may be decimal or may group thousands."
    if table.separator != "," or neighbours:
        raise CtrsqError(f"{doubt} {remedy}")
    warn(f"{doubt} It was read as grouping thousands. {remedy}")
    return "."
