"""The one place that turns CSV, Excel and Parquet files into cells, and cells into numbers."""

from ctrsq.tables.delimited import CODE_PAGES
from ctrsq.tables.files import read_tables, table_from_frame
from ctrsq.tables.numbers import is_missing, is_number, read_numbers
from ctrsq.tables.table import Limits, Table

__all__ = [
    "CODE_PAGES",
    "Limits",
    "Table",
    "is_missing",
    "is_number",
    "read_numbers",
    "read_tables",
    "table_from_frame",
]
