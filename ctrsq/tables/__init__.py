"""The one place that turns CSV, Excel and Parquet files into cells, and cells into numbers."""

from ctrsq.tables.delimited import CODE_PAGES
from ctrsq.tables.files import read_tables, table_from_frame
from ctrsq.tables.numbers import Numbers, is_missing, is_number
from ctrsq.tables.table import Limits, Table

__all__ = [
    "CODE_PAGES",
    "Limits",
    "Numbers",
    "Table",
    "is_missing",
    "is_number",
    "read_tables",
    "table_from_frame",
]
