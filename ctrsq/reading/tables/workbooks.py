"""Excel workbooks, as one table of text for each visible sheet."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ctrsq.errors import CtrsqError
from ctrsq.reading.tables.table import SizeLimits, Table, columns_from_rows, table_from_text

Sheets = Iterator[tuple[str, Iterator[list[str]]]]


def read_workbook(path: Path, name: str, limits: SizeLimits, legacy: bool) -> list[Table]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # styles that it does not keep
            sheets = _xls_sheets(path) if legacy else _xlsx_sheets(path)
            read = {title: columns_from_rows(name, rows, limits) for title, rows in sheets}
    except CtrsqError:
        raise
    except Exception as error:  # a damaged workbook fails anywhere in the zip and XML layers
        raise CtrsqError(f"{name} cannot be read as an Excel workbook: {error}") from error
    return [
        table_from_text(f"{name}, sheet {title!r}" if len(read) > 1 else name, cells, sheet=title)
        for title, cells in read.items()
    ]


def _xlsx_sheets(path: Path) -> Sheets:
    import openpyxl

    with path.open("rb") as file:
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # exporters often record wrong ones
                rows = ([_text(cell.value, cell.number_format) for cell in row] for row in sheet)
                yield sheet.title, rows


def _xls_sheets(path: Path) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(path)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return (
            xlrd.error_text_from_code[cell.value]
            if cell.ctype == xlrd.XL_CELL_ERROR
            else cell.value
        )

    for sheet in book.sheets():
        if not sheet.visibility:
            yield sheet.name, ([_text(value(cell), None) for cell in row] for row in sheet)


def _text(value: Any, number_format: str | None) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        if not value.is_integer():
            return f"{value:.16e}"  # exact, and never mistaken for grouped thousands
        value = int(value)
    if isinstance(value, int) and re.fullmatch("0+", number_format or ""):
        return str(value).zfill(len(number_format or ""))  # a ticker shown as 0700
    return str(value)
