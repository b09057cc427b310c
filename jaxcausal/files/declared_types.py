"""Formats that declare the type of each column: Parquet, Stata, SAS and SPSS."""

from __future__ import annotations

import codecs
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.extensions import take

from jaxcausal.errors import DataError
from jaxcausal.files import names, stored_dates
from jaxcausal.files.infer import convert
from jaxcausal.files.labels import LABELS, apply_labels
from jaxcausal.files.levels import flags
from jaxcausal.files.limits import check_bytes, check_cells, check_shape
from jaxcausal.files.numbers import narrowed
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import TextColumn, tidy

_MEASURED_CELLS = 2048  # decoded at a time, to find the size of a file's text
_SAMPLE_ROWS = 1000
_XPT_RECORD = 80
_XPT_MEMBER = b"HEADER RECORD*******MEMB"


def read_parquet(path: Path, options: ReadOptions) -> dict[str, Any]:
    """The columns of a Parquet file, with a named pandas index among them."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        _check_parquet_size(file)
        frame = file.read().to_pandas(date_as_object=False)
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    return _tidied(frame.reset_index(drop=True), {}, options)


def _check_parquet_size(file: Any) -> None:
    """Parquet stores a repeated value once, so its stated sizes say little about the memory."""
    about = file.metadata
    check_shape(about.num_rows, about.num_columns)
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    check_bytes(sum(group.total_byte_size for group in groups))
    # A cell that holds a list counts for each of its values.
    values = sum(group.column(i).num_values for group in groups for i in range(about.num_columns))
    check_cells(values)
    unbounded = [
        field.name
        for field in file.schema_arrow
        if not (pa.types.is_primitive(field.type) or pa.types.is_dictionary(field.type))
    ]
    if not unbounded:
        return
    size, rows = 0, max(_MEASURED_CELLS // len(unbounded), 16)
    for batch in file.iter_batches(rows, columns=unbounded, use_threads=False):
        size += batch.nbytes
        check_bytes(size)


def read_statistical(path: Path, kind: str, options: ReadOptions) -> dict[str, Any]:
    """The columns of a file of the kind "dta", "sav", "sas7bdat" or "xport"."""
    import pyreadstat

    if kind == "xport":
        _check_transport(path.read_bytes())
    reader = functools.partial(
        getattr(pyreadstat, f"read_{kind}"),
        str(path),
        encoding=options.encoding and _iconv_name(options.encoding),
        disable_datetime_conversion=True,  # it knows few formats, and fails at an impossible date
    )
    try:
        _, about = reader(metadataonly=True)
        rows = about.number_rows or 0
        check_shape(rows, about.number_columns)
        if rows > _SAMPLE_ROWS:  # these formats may be compressed, or store a long text once
            sample, _ = reader(row_limit=_SAMPLE_ROWS)
            characters = sum(len(x) for x in sample.to_numpy(object).flat if isinstance(x, str))
            check_bytes(characters * rows // _SAMPLE_ROWS)
        frame, about = reader()
    except UnicodeDecodeError:
        raise DataError(
            "The text in the file is not in the encoding that it declares. State the right one, "
            'as in encoding="cp1252".'
        ) from None
    for name, style in about.original_variable_types.items():
        if style and about.readstat_variable_types[name] != "string":
            frame[name] = stored_dates.to_dates(frame[name], style, kind, options)
    columns = _tidied(frame, about.variable_value_labels, options)
    labels = (tidy(about.column_names_to_labels.get(name) or "") for name in frame.columns)
    if labelled := {name: label for name, label in zip(columns, labels, strict=True) if label}:
        options.attrs[LABELS] = labelled
    return columns


def _iconv_name(encoding: str) -> str:
    """pyreadstat knows an encoding by iconv's name, which is close to Python's canonical one."""
    name = codecs.lookup(encoding).name
    special = {"utf-8-sig": "utf-8", "mac-roman": "macintosh", "shift_jis": "sjis"}
    return special.get(name, name.replace("iso8859", "iso-8859").replace("_", "-"))


def _check_transport(raw: bytes) -> None:
    """A transport file states no row count, so the reader cannot see these faults itself."""
    if len(raw) % _XPT_RECORD:
        raise DataError("The SAS transport file is cut short. Copy or export it again.")
    if raw.count(_XPT_MEMBER) > 1:
        raise DataError("The SAS transport file holds several data sets. Export one alone.")


def _tidied(frame: pd.DataFrame, labels: dict[str, dict], options: ReadOptions) -> dict[str, Any]:
    if frame.empty:
        raise DataError("The file has no rows of data.")
    final = names.column_names(list(frame.columns), options)
    verbatim, missing = names.as_text(final, options), names.missing_markers(final, options)
    rows = np.arange(1, len(frame) + 1)
    columns: dict[str, Any] = dict.fromkeys(final)
    texts = []
    for name, (original, series) in zip(final, frame.items(), strict=True):
        kind = pd.api.types.infer_dtype(series)
        if kind == "string":
            cells = pa.array(series.to_numpy(object), pa.string(), from_pandas=True)
            texts.append(TextColumn.of(name, pa.chunked_array([cells]), rows, "row"))
            continue
        series = _plain(series.rename(name), kind, missing[name])
        named = labels.get(str(original), {}) if options.labels else {}
        if name in verbatim:
            series = _spelled(series, named)
        elif named and series.dtype.kind in "if":
            series = apply_labels(series, named, options)
        columns[name] = series
    return columns | convert(texts, None, verbatim, missing, options)


def _tidy_levels(series: pd.Series, missing: list[str]) -> pd.Series:
    """A categorical without stray spaces in its levels, and without the caller's markers."""
    levels = [tidy(x) if isinstance(x, str) else x for x in series.cat.categories]
    kept = pd.Index([x for x in dict.fromkeys(levels) if str(x) not in ("", *missing)])
    codes = np.append(kept.get_indexer(levels), -1)[series.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, kept, series.cat.ordered), name=series.name)


def _plain(series: pd.Series, kind: str, missing: list[str]) -> pd.Series:
    """Numbers and flags as int64 or float64, and the caller's markers as missing values."""
    if kind == "categorical":
        series = _tidy_levels(series, missing)
        flag = flags([str(level) for level in series.cat.categories])
        if flag is None:
            return series
        return pd.Series(take(flag, series.cat.codes.to_numpy(), allow_fill=True))
    if kind in ("date", "datetime"):
        return pd.to_datetime(series)
    if kind not in ("integer", "floating", "mixed-integer-float", "boolean", "decimal", "empty"):
        return series
    if kind == "integer" and (series.dropna().abs() >= 2**53).any():
        return series  # long ids, which floats would merge
    values = series.to_numpy(np.float64, na_value=np.nan)
    codes = pd.to_numeric(pd.Series(missing, dtype=object), errors="coerce").to_numpy(float)
    with np.errstate(over="ignore"):  # -99.9 is another number once stored in single precision
        if np.array_equal(values, values.astype(np.float32), equal_nan=True):
            codes = np.append(codes, codes[codes % 1 > 0].astype(np.float32))
    return pd.Series(narrowed(np.where(np.isin(values, codes), np.nan, values)), name=series.name)


def _spelled(series: pd.Series, labels: dict) -> pd.Series:
    def spell(value: Any) -> str:
        whole = isinstance(value, float) and value.is_integer()
        return labels.get(value, str(int(value) if whole else value))

    return series.astype(object).map(spell, na_action="ignore")
