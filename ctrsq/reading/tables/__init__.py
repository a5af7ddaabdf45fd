"""The one place that turns CSV, Excel and Parquet files into cells, and cells into numbers."""

from ctrsq.reading.tables.delimited import CODE_PAGES
from ctrsq.reading.tables.files import read_tables, table_from_frame
from ctrsq.reading.tables.numbers import NumberColumn, is_missing, is_number
from ctrsq.reading.tables.table import SizeLimits, Table

__all__ = [
    "CODE_PAGES",
    "NumberColumn",
    "SizeLimits",
    "Table",
    "is_missing",
    "is_number",
    "read_tables",
    "table_from_frame",
]
