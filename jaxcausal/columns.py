"""Reading a data frame's columns as numbers, labels or times."""

from __future__ import annotations

import decimal
import re
from collections.abc import Callable, Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.files.signs import NUMBER_LIKE
from jaxcausal.keywords import Frame

Where = Callable[[int], str]  # describes the row at a position, as in "subject 7, visit 2"


FLAGS_AS_READ = "jc.read gives yes and no as 1 and 0"
_CENSORING_WORD = re.compile(
    r"(is|os|pfs|dfs|efs|r|right)?(cnsr|cens|censor|censored|censoring)(fl|flag|ind)?|alive|survived"
)


def as_frame(data: Frame) -> pd.DataFrame:
    """A pandas frame that later changes to `data` cannot reach."""
    if isinstance(data, pd.DataFrame):
        on_write = int(pd.__version__.split(".")[0]) >= 3 or pd.options.mode.copy_on_write is True
        frame = data.copy(deep=not on_write)
    elif hasattr(data, "collect") and hasattr(data, "collect_schema"):
        frame = data.collect().to_pandas()
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    else:
        raise DataError(
            f"The data must be a pandas or polars DataFrame, not {type(data).__name__}."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise DataError(f"The data have two columns named {twice!r}. Rename or drop one.")
    if frame.empty:
        raise DataError("The data have no rows.")
    frame.index = pd.RangeIndex(len(frame))
    for position, kind in enumerate(frame.dtypes):
        if types.is_float_dtype(kind) and _is_single(column := frame.iloc[:, position]):
            frame.isetitem(position, _as_written(_floats(column)))
    return frame


def _is_single(series: pd.Series) -> bool:
    """Whether fractions were stored in single precision, even if they have been widened since."""
    with np.errstate(over="ignore"):
        for stretch in (series.iloc[:100], series):
            values = _floats(stretch)
            single, known = values.astype(np.float32), ~np.isnan(values)
            if np.any((values != single) & known):
                return False
    return bool(np.any((np.trunc(single) != single) & known))


def _as_written(values: np.ndarray) -> np.ndarray:
    """Single precision keeps six figures, but holds 0.6 as 0.60000002. This gives 0.6 back."""
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(values))), 0, 22)
        short = np.round(values * scale) / scale
    return np.where(short.astype(np.float32) == values, short, values)


def apart_by_precision(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where two times differ only because one of them was stored in single precision."""
    with np.errstate(over="ignore"):
        single = one.astype(np.float32)
        found = (one != other) & (single == other.astype(np.float32)) & (np.abs(one) < 2**23)
    stored = single[found].astype(float)
    found[found] = np.any(
        [x[found] == form for x in (one, other) for form in (stored, _as_written(stored))], axis=0
    )
    return found


def single_precision_match(times: np.ndarray, time: float) -> float:
    """The one of the rising `times` that is `time` rounded to single precision, or the reverse.

    So 2/3 finds 0.6666667. If there is none, it is `time` itself.
    """
    if not abs(time) < 2**23:  # from there on, single precision has no fractions
        return time
    near = int(np.searchsorted(times, time))
    neighbours, single = times[max(near - 1, 0) : near + 1].tolist(), np.float32(time)
    rounded = (float(single), float(str(single)))
    for other in () if time in neighbours else neighbours:
        if other in rounded or (time == rounded[0] and np.float32(other) == single):
            return other
    return time


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """With 64-bit integers, since arithmetic on narrower ones wraps around without a warning."""
    narrow = {
        name: np.int64 if isinstance(kind, np.dtype) else pd.Int64Dtype()
        for name, kind in frame.dtypes.items()
        if types.is_integer_dtype(kind) and getattr(kind, "itemsize", 8) < 8
    }
    return frame.astype(narrow) if narrow else frame


def require_columns(frame: pd.DataFrame, roles: Mapping[str, Any]) -> None:
    """Check that each role that is given names a column."""
    for role, name in roles.items():
        if name is not None and not (isinstance(name, str | int) and name in frame.columns):
            if role == "treatment" and isinstance(name, list | tuple):
                raise SpecificationError(
                    "Here treatment= takes one column. Several treatments at once need a Panel."
                )
            shown = repr(name) if isinstance(name, str | int) else f"<{type(name).__name__}>"
            raise DataError(f"{role}={shown} is not a column. {_advice(role, name, frame)}")


def _advice(role: str, name: object, frame: pd.DataFrame) -> str:
    """The column nearest to a misspelt event may mean the very opposite."""
    flags = [column for column in frame.columns if role == "event" and names_censoring(column)]
    advice = nearest(name, frame.columns.drop(flags))
    if flags:
        advice += f" If {flags[0]!r} is 1 for the censored, write event='1 - {flags[0]}'."
    return advice


def names_censoring(name: object) -> bool:
    """Whether a column's name says that it is 1 for those who have no event."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    negated = {"not", "non", "no", "un"}.intersection(words)
    return not negated and any(_CENSORING_WORD.fullmatch(word) for word in words)


def unused(name: str, taken: Container[Any]) -> str:
    """A name for a new column, with underscores added until it is free."""
    while name in taken:
        name += "_"
    return name


def show(value: Any) -> str:
    """A label as a person would write it: 4 for 4.0, and a date without its midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def show_time(value: Any) -> str:
    """The same for a time, to six figures. They are cut, so that the time shown is never later."""
    if isinstance(value, float | np.floating) and np.isfinite(value):
        figures = decimal.Context(6, decimal.ROUND_FLOOR)
        value = float(figures.create_decimal(f"{value:.12g}"))
    return show(value)


def first(mask: Any) -> int:
    return int(np.argmax(np.asarray(mask)))


def _is_number(series: pd.Series) -> bool:
    return types.is_numeric_dtype(series) or types.is_bool_dtype(series)


def is_dated(series: pd.Series) -> bool:
    return types.infer_dtype(series, skipna=True) in ("date", "datetime", "datetime64")


def counts_days(values: pd.Series) -> bool:
    """Whether these are dates or durations, which are read as numbers of days."""
    return is_dated(values) or types.is_timedelta64_dtype(values)


def _holds_numbers(series: pd.Series) -> bool:
    kinds = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
    return series.dtype == object and types.infer_dtype(series, skipna=True) in kinds


def _floats(series: pd.Series) -> np.ndarray:
    return series.to_numpy(dtype=float, na_value=np.nan)


def _text_error(series: pd.Series, bad: Any, where: Where, remedy: str) -> DataError:
    i = first(bad)
    return DataError(
        f"Column {series.name!r} should be numeric but holds the text {series.iloc[i]!r} "
        f"({where(i)}). {remedy}"
    )


def numbers(series: pd.Series, where: Where) -> np.ndarray:
    """A column that must be numeric, as floats with NaN for missing values."""
    if _is_number(series) or _holds_numbers(series):
        return _floats(series)
    parsed = pd.to_numeric(series.astype(object), errors="coerce")
    bad = parsed.isna() & series.notna()
    if bad.any():
        raise _text_error(series, bad, where, "Recode it as a number, or as missing.")
    return _floats(parsed)


def values(series: pd.Series, where: Where, *, labels: bool = False) -> np.ndarray | pd.Categorical:
    """A covariate as floats, or as a Categorical if it holds labels.

    Text that is mostly digits is a damaged numeric column unless `labels` says otherwise. Dates and
    durations become days.
    """
    if _is_number(series) or _holds_numbers(series):
        return _floats(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if series.dtype == object and types.infer_dtype(series, skipna=True) in ("date", "datetime"):
        series = pd.to_datetime(series)
    if types.is_datetime64_any_dtype(series):
        series = series - pd.Timestamp(0, tz=series.dt.tz)
    if types.is_timedelta64_dtype(series):
        return _floats(series.dt.total_seconds() / 86400)
    categorical = pd.Categorical(series.astype(str).where(series.notna()))
    plain = categorical.categories.astype(str).str.replace(",", ".")
    digits = np.asarray(pd.to_numeric(plain, errors="coerce").notna())
    digits = digits | np.asarray(plain.str.fullmatch(NUMBER_LIKE), bool)  # such as (2) for -2
    if not labels and digits[categorical.codes[categorical.codes >= 0]].mean() >= 0.5:
        bad = pd.to_numeric(series.astype(object), errors="coerce").isna() & series.notna()
        remedy = f"Convert it to numbers, or write C({series.name}) if its values are labels."
        raise _text_error(series, bad if bad.any() else series.notna(), where, remedy)
    return categorical


def _sorted(distinct: pd.Index) -> pd.Index:
    try:
        return distinct.sort_values()
    except TypeError:
        return distinct[np.argsort(distinct.astype(str))]


def _in_time_order(distinct: pd.Index, name: Any) -> pd.Index:
    """Text sorts "week 10" before "week 2", so it is accepted only where its order is plain."""
    if not any(isinstance(value, str) for value in distinct) or len(distinct) == 1:
        return _sorted(distinct)
    text = [str(value).strip() for value in distinct]
    keys: Any = pd.to_numeric(pd.Series(text), errors="coerce")
    if keys.isna().any() and all(re.match(r"\d{4}-\d\d(-\d\d|$)", value) for value in text):
        keys = pd.to_datetime(pd.Series(text), format="ISO8601", errors="coerce")
    elif keys.isna().any():
        parts = [re.fullmatch(r"(\D*?)((?:(?<=\s)-)?\d+(?:\.\d+)?)(\D*)", value) for value in text]
        if all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1:
            keys = pd.Series([float(part[2]) for part in parts if part])
    if keys.isna().any() or keys.duplicated().any():
        odd = text[first(keys.isna() | keys.duplicated())]
        raise DataError(
            f"The order of the times in column {name!r} is not clear from text such as {odd!r}. "
            "Use numbers, dates or an ordered Categorical. In a Stata or SPSS file, read the "
            "codes with labels=False."
        )
    return distinct[np.argsort(keys.to_numpy())]


def _counted_from_least(series: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """`pd.factorize` for integers that leave no gap, as ids and periods often are. It is faster."""
    if series.dtype != np.int64 or series.empty:
        return None
    values = series.to_numpy()
    least, count = values.min(), int(values.max()) - int(values.min()) + 1
    if count > len(values):
        return None
    codes, seen = np.empty(len(values), np.int32), np.zeros(count, bool)
    seen[np.subtract(values, least, out=codes, casting="unsafe")] = True
    return (codes, pd.Index(least + np.arange(count))) if seen.all() else None


def encode(
    series: pd.Series, where: Where, hosts: Hosts, *, time: bool = False, own_order: bool = False
) -> tuple[np.ndarray, pd.Index]:
    """Codes into the sorted distinct values of a column in which nothing may be missing.

    With `time` or `own_order`, an ordered Categorical is sorted in its own order.
    """
    codes, distinct = _counted_from_least(series) or pd.factorize(series)
    if codes.min() < 0:
        raise DataError(
            f"Column {series.name!r} has a missing value ({where(first(codes < 0))}). "
            "Fill it in or remove the row."
        )
    mine = pd.Index(np.asarray(distinct)) if isinstance(distinct, pd.CategoricalIndex) else distinct
    everyone = mine if hosts.count == 1 else mine[:0].append(hosts.gather(mine)).unique()
    ordered = isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.ordered
    if ordered and (time or own_order):
        levels = series.dtype.categories[series.dtype.categories.isin(everyone)]
    else:
        levels = _in_time_order(everyone, series.name) if time else _sorted(everyone)
    places = levels.get_indexer(mine).astype(np.int32)
    in_order = np.array_equal(places, np.arange(len(places)))
    return codes.astype(np.int32, copy=False) if in_order else places[codes], levels
