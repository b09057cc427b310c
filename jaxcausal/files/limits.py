"""How large a file may be, checked before the work of reading it."""

from __future__ import annotations

import gzip
from pathlib import Path

from jaxcausal.errors import DataError
from jaxcausal.wording import counted

MAX_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 250_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 100_000_000

_REMEDY = "Save only the rows and columns that the analysis needs, or pass a DataFrame instead."


def check_bytes(size: int, *, workbook: bool = False) -> None:
    """Refuse a file whose uncompressed size is beyond the limit."""
    limit = MAX_WORKBOOK_BYTES if workbook else MAX_BYTES
    if size > limit:
        raise DataError(
            f"The file is too large: the limit is {limit / 1e6:,.0f} MB, uncompressed. {_REMEDY}"
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table with too many rows, columns or cells."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise DataError(
            f"The table is too large, with {counted(rows, 'row')} and "
            f"{counted(columns, 'column')}: the limit is {MAX_ROWS:,} rows, {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. {_REMEDY}"
        )


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise DataError(f"The table is too large: the limit is {MAX_CELLS:,} values. {_REMEDY}")


def gunzip(path: Path) -> bytes:
    """Decompress a file, measuring it first so that an oversized one never fills memory."""
    with gzip.open(path) as stream:
        while stream.read(1 << 22):
            check_bytes(stream.tell())
        stream.seek(0)
        return stream.read()
