"""Text files: find the encoding and the separator, and split the lines into cells."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ctrsq.errors import CtrsqError
from ctrsq.reading.tables.table import (
    SizeLimits,
    Table,
    columns_from_rows,
    mask_of,
    table_from_text,
)

SAMPLE_LINES = 300
BLOCK_BYTES = 1 << 20
BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
STRAY_BYTES = "ctrsq.stray_bytes"


def _read_as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(STRAY_BYTES, _read_as_western)


def read_delimited(path: Path, name: str, limits: SizeLimits, encoding: str | None) -> Table:
    guessed = None
    if encoding is None and (encoding := _evident_encoding(path, name)) is None:
        encoding = guessed = _guess_code_page(path)
    errors = STRAY_BYTES if guessed == "utf-8" else None
    try:
        with path.open(encoding=encoding, errors=errors, newline="") as file:
            sample = [line.lstrip("\ufeff") for line in islice(_lines(file, name), SAMPLE_LINES)]
            separator = find_separator(sample, name)
            columns = _read_regular(path, name, sample, separator, encoding, limits)
            if columns is None:
                file.seek(0)
                columns = columns_from_rows(
                    name, split_lines(_lines(file, name), separator), limits
                )
    except (UnicodeError, LookupError) as error:
        raise CtrsqError(f"{name} cannot be read with the encoding {encoding}: {error}") from error
    except csv.Error as error:
        raise CtrsqError(f"{name} is not a table, or leaves a quote open: {error}.") from error
    table = table_from_text(name, columns, separator=separator, guessed_encoding=guessed)
    _refuse_open_quote(table)
    return table


def _refuse_open_quote(table: Table) -> None:
    """A stray quote swallows the rows below it into one cell."""
    swallowed_row = rf"[\r\n][^\r\n]*\d{re.escape(table.separator or ' ')}-?\d"
    for column in table.columns:
        if (found := mask_of(pc.match_substring_regex(column, swallowed_row))).any():
            raise CtrsqError(
                f"{table.where(int(found.argmax()))} opens a quote and leaves it open."
            )


def _lines(file: TextIO, name: str) -> Iterator[str]:
    while line := file.readline(BLOCK_BYTES):
        if len(line) == BLOCK_BYTES:
            raise CtrsqError(f"{name} has a line longer than the limit of 1 MB.")
        yield line


def find_separator(lines: list[str], name: str) -> str | None:
    """The character that splits the most lines alike, or None for runs of spaces."""
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return declared[1]
    if lines and lines[0].lstrip().startswith(("<!", "<?", "<html", "<table", "{", "[{")):
        raise CtrsqError(f"{name} holds HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    unquoted = [re.sub(r'"[^"]*"', "q", line).strip(" \r\n") for line in lines]
    counts = {mark: [line.count(mark) for line in unquoted] for mark in "\t;|,"}
    split = {mark: sum(map(bool, found)) for mark, found in counts.items()}
    most = max(split.values())
    spaced = Counter(len(line.split()) for line in unquoted if " " in line)
    if most == 0 or max(spaced.values(), default=0) > 3 * most:
        return None
    # The comma comes last: in a file with another separator it is a decimal mark.
    return next(mark for mark in split if split[mark] >= 0.6 * most)


def split_lines(lines: Iterable[str], separator: str | None) -> Iterator[list[str]]:
    lines = (line.lstrip("\ufeff") for line in lines)
    if separator is None:
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator or " ", skipinitialspace=True)


def _read_regular(
    path: Path,
    name: str,
    sample: list[str],
    separator: str | None,
    encoding: str,
    limits: SizeLimits,
) -> list[pa.ChunkedArray] | None:
    """Arrow's fast reader, for a long file that is regular past the sample. Otherwise None."""
    if separator is None or len(sample) < SAMPLE_LINES or f'{separator} "' in sample[-1]:
        return None
    rows = list(split_lines(sample, separator))
    top = columns_from_rows(name, rows, limits)
    if len(rows) != len(sample):  # a cell holds a line break
        return None
    names = [str(i) for i in range(len(top))]
    chunks, count = [column.chunks for column in top], len(rows)
    try:
        with path.open("rb") as file:
            for batch in pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=names, skip_rows=count, encoding=encoding, use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            ):
                count += len(batch)
                limits.check_shape(name, count, len(names))
                for column, chunk in zip(chunks, batch.columns, strict=True):
                    column.append(chunk)
    except pa.ArrowInvalid:
        return None
    return [pa.chunked_array(column) for column in chunks]


def _evident_encoding(path: Path, name: str) -> str | None:
    """The Unicode encoding that the bytes prove, or None for a legacy code page."""
    with path.open("rb") as file:
        block = file.read(BLOCK_BYTES)
        for mark, encoding in BYTE_ORDER_MARKS:
            if block.startswith(mark):
                return encoding
        if b"\0" in block:
            even, odd = block[0::2].count(0), block[1::2].count(0)
            if abs(even - odd) >= len(block) / 4:
                return "utf-16-le" if odd > even else "utf-16-be"
            if re.search(rb"[\x01-\x08\x0e-\x19]", block):  # NULs alone may be strays in text
                raise CtrsqError(f"{name} is not a CSV, Excel or Parquet file.")
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(BLOCK_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return None
    return "utf-8"


def _guess_code_page(path: Path) -> str:
    """Western, unless whole words lie outside ASCII: detectors misjudge a few accents."""
    with path.open("rb") as file:
        block = file.read(BLOCK_BYTES)
    foreign = re.findall(r"[^\0-\x7f]", block.decode("utf-8", "replace"))
    if foreign.count("\ufffd") < len(foreign) / 10:  # UTF-8, with a few letters pasted in
        return "utf-8"
    if re.search(rb"[\x80-\xff]{4}|(?:[\x80-\xff][@-~]){3}", block):
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[@-~]*[\x80-\xff][@-~\x80-\xff]*", block)[:500])
        if best := from_bytes(words, cp_isolation=CODE_PAGES).best():
            return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", block) else "cp1252"
