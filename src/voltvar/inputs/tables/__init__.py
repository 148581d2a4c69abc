"""Tables: delimited text, Parquet, workbooks and arrays, as cells under a header."""

from .cells import LOGGER_BLANKS, decimal_marks, is_value, parse_number
from .containers import is_archive, is_array, is_parquet, read_table, unpack
from .table import Cells, Table, fold, is_counter, match_headers, pick, positions

__all__ = [
    "LOGGER_BLANKS",
    "Cells",
    "Table",
    "decimal_marks",
    "fold",
    "is_archive",
    "is_array",
    "is_counter",
    "is_parquet",
    "is_value",
    "match_headers",
    "parse_number",
    "pick",
    "positions",
    "read_table",
    "unpack",
]
