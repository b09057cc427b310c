"""`read`, which hands a file to the reader for its format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from jaxcausal.errors import (
    DataError,
    DataWarning,
    JaxCausalError,
    SpecificationError,
    nearest,
    warn,
)
from jaxcausal.files import delimited, names
from jaxcausal.files.declared_types import read_parquet, read_statistical
from jaxcausal.files.decoding import decode
from jaxcausal.files.formats import HEAD_BYTES, recognise
from jaxcausal.files.infer import convert
from jaxcausal.files.limits import check_bytes, gunzip
from jaxcausal.files.options import ReadOptions, line_numbers, listed, markers
from jaxcausal.files.text_column import TextColumn

Markers = str | float | Iterable[str | float]

_FORMAT_OPTIONS = {
    "text": {"skip", "separator", "decimal"},
    "gzip": {"skip", "separator", "decimal"},
    "excel": {"skip", "sheet", "decimal"},
}


def read(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    text: Iterable[str] | None = None,
    missing: Markers | Mapping[str, Markers] | None = None,
    skip: Iterable[int] | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    dates: Literal["dmy", "mdy", "ymd"] | None = None,
    labels: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS or SPSS file.

    Numbers become int64 or float64, yes/no flags 0 and 1, and dates datetime64. Ids with leading
    zeros stay text. Most files need no option: one that can be read in two ways raises a
    `DataError` that names the option to pass. The limit is 1 GB uncompressed (250 MB for a
    workbook) and 100 million cells.

    The variable labels of SAS, Stata and SPSS are kept in the frame's `attrs["labels"]`, and the
    labels of codes that stay numbers in `attrs["value_labels"]`. A report uses both.

    Args:
        path: The file. A text file may be compressed with gzip.
        columns: The names that an analysis expects. A header that matches one, ignoring case and
            stray spaces, takes its spelling. Other columns are kept too, and an ambiguous one
            among them stays text, with a warning.
        text: Columns to keep as text, in which `NA` is a value like any other.
        missing: Further markers of a missing value, such as `["ND", -99]`, or a dict of them by
            column. A number stands for its other spellings too, such as `-99.0`.
        skip: The lines that are neither header nor data, counted from 1. The first other line
            that is not empty is then the header. `[]` takes the file as it is.
        sheet: The name of the worksheet, if several hold data.
        separator: The character between fields.
        decimal: The decimal mark, `"."` or `","`. The other one then separates thousands.
        encoding: The text encoding, such as `"cp1250"`.
        dates: The order in a date such as 01/02/2024: `"dmy"`, `"mdy"` or `"ymd"`.
        labels: Whether to apply the value labels of Stata and SPSS. Codes of 0 and 1 stay numbers
            either way, unless their column is named in `text`.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("trial.csv").write_text("id;dose\\n1;2,5\\n2;3,0\\n")
        >>> jc.read("trial.csv")["dose"].tolist()
        [2.5, 3.0]
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"read needs the path of a file, not a {type(path).__name__}.")
    options = ReadOptions(
        columns=None if columns is None else listed(columns),
        text=listed(text),
        missing=markers(missing),
        skip=line_numbers(skip),
        sheet=sheet,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        dates=dates,
        labels=labels,
    )
    file = Path(os.path.expanduser(path))
    try:
        frame = pd.DataFrame(_columns(file, options))
        frame.attrs = options.attrs
    except JaxCausalError as error:
        raise type(error)(f"{file.name}: {error}") from None
    except OSError as error:
        raise DataError(f"{file} cannot be read: {error.strerror or error}.") from error
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # each reader has its own classes for a damaged file
        raise DataError(
            f"{file.name} cannot be read, and may be damaged or cut short: {error}"
        ) from error
    for message in options.warnings:
        warn(DataWarning(f"{file.name}: {message}"))
    return frame


def _columns(file: Path, options: ReadOptions) -> dict[str, Any]:
    if not file.exists():
        beside = os.listdir(file.parent) if file.parent.is_dir() else []
        hint = f" {nearest(file.name, sorted(beside))}" if beside else ""
        raise DataError(f"There is no such file in {file.parent.absolute()}.{hint}")
    if not file.is_file():
        raise DataError("This is not a file. Give the path of one data file.")
    check_bytes(file.stat().st_size)
    with file.open("rb") as stream:
        kind = recognise(stream.read(HEAD_BYTES), file.suffix)
    for option in ("skip", "sheet", "separator", "decimal"):
        if getattr(options, option) is not None and option not in _FORMAT_OPTIONS.get(kind, ()):
            raise SpecificationError(f"{option}= does not apply to a file of this format.")

    if kind == "parquet":
        return read_parquet(file, options)
    if kind == "excel":
        from jaxcausal.files.excel import read_workbook  # openpyxl is slow to import

        return _converted(read_workbook(file, options), "worksheet", [], options)
    if kind not in ("text", "gzip"):
        return read_statistical(file, kind, options)
    content = decode(_unpacked(file) if kind == "gzip" else file.read_bytes(), options)
    separator = delimited.find_separator(content, options)
    declared = ["NA"] if delimited.leaves_na_unquoted(content) else []
    return _converted(delimited.split(content, separator, options), separator, declared, options)


def _unpacked(file: Path) -> bytes:
    raw = gunzip(file)
    if recognise(raw[:HEAD_BYTES], Path(file.stem).suffix) != "text":
        raise DataError("Only text files are read through gzip. Decompress this one first.")
    return raw


def _converted(
    columns: list[TextColumn], source: str, declared: list[str], options: ReadOptions
) -> dict[str, Any]:
    """Typed columns from columns of text. `declared` are the file's own markers of missing."""
    found = [column.name for column in columns]
    verbatim = names.as_text(found, options)
    missing = {
        name: stated if name in verbatim else stated + declared
        for name, stated in names.missing_markers(found, options).items()
    }
    return convert(columns, source, verbatim, missing, options)
