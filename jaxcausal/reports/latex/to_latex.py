"""Any table of results as LaTeX."""

from __future__ import annotations

import re
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from jaxcausal.columns import show, show_time
from jaxcausal.errors import SpecificationError, checked_keywords
from jaxcausal.reports import baseline
from jaxcausal.reports.latex.text import escaped
from jaxcausal.reports.rounding import chance, number, scale
from jaxcausal.reports.saved import Results
from jaxcausal.results.comparison.comparison import Comparison
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.sensitivity.robustness import Robustness

LIKE_THE_ESTIMATE = ("estimate", "se", "mean", "sd", "lower", "upper", "truth")
LIKE_THE_BASELINE = ("mean", "sd", "weighted_mean", "weighted_sd")
P_VALUES = ("p_value", "p_unadjusted", "p_interaction", "p_non_inferior")
MOST_ROWS = 40  # on one page
LINE = 62  # about as many characters as an article's line holds
LONGEST_CELL = 40  # characters, beyond which a column is wrapped
_NUMBERS = re.compile(r"(?:[\d\N{MINUS SIGN}∞<>.,%() ]|(?<=\d)e\+?)*")


@runtime_checkable
class HasTable(Protocol):
    @property
    def table(self) -> pd.DataFrame: ...


@runtime_checkable
class HasSummary(Protocol):
    def summary(self) -> pd.DataFrame: ...


@checked_keywords
def to_latex(
    table: pd.DataFrame | pd.Series | HasTable | HasSummary,
    *,
    caption: str | None = None,
    label: str | None = None,
) -> str:
    r"""A table of results as LaTeX, with its numbers rounded as in a report.

    All text is escaped, so it prints as it reads. The table needs the package booktabs. One that is
    wider than the line is shrunk, which needs graphicx, and one of over 40 rows needs longtable.

    Args:
        table: Any data frame, such as `fit.baseline_table()` or `results["estimates"]`; a fit; or a
            result that has a `table` or a `summary()`, such as that of `compare`, `sensitivity`,
            `robustness` or `subgroups`. Columns are rounded by their names, so an estimate is
            rounded by its standard error only while both keep theirs.
        caption: As plain text. With one, the table is a numbered float.
        label: For `\ref`, such as "tab:primary". It needs a caption.

    Example:
        >>> fit = jc.ITT().fit(jc.simulate.equivalence_trial(500).data())
        >>> print(jc.to_latex(fit, caption="All patients, 95% intervals").splitlines()[2])
        \caption{All patients, 95\% intervals}
    """
    _check_names(caption, label)
    frame = _with_its_index(_frame(table))
    names = [" ".join(map(show, x)) if isinstance(x, tuple) else show(x) for x in frame.columns]
    rows = [_row(names, values) for values in frame.astype(object).to_numpy()]
    texts = pd.DataFrame([names, *rows])
    lengths = texts.map(len).max().to_numpy()
    is_long = len(rows) > MOST_ROWS
    cells = texts.iloc[1:].map(escaped).set_axis([escaped(x) for x in names], axis=1)
    latex = (
        cells.style.format(str)
        .format_index(str, axis=1)
        .hide()
        .to_latex(
            column_format="".join(_alignment(x) for _, x in texts.items()),
            hrules=True,
            caption=None if caption is None else escaped(caption),
            label=label,
            environment="longtable" if is_long else None,
            position_float="centering" if caption and not is_long else None,
        )
    )
    is_wide = (np.minimum(lengths, LONGEST_CELL) + 2).sum() > LINE
    return _narrowed(latex, is_long=is_long) if is_wide else latex


def _check_names(caption: str | None, label: str | None) -> None:
    if caption is not None and not (isinstance(caption, str) and escaped(caption)):
        raise SpecificationError(f"caption= needs some text, not {caption!r}.")
    if label is None:
        return
    if not isinstance(label, str) or not re.fullmatch(r"[A-Za-z0-9:._/+-]+", label):
        raise SpecificationError(
            f"label= is a key for \\ref, so it cannot be {label!r}. Use letters, digits and "
            "any of : . _ -, as in 'tab:primary'."
        )
    if caption is None:
        raise SpecificationError("Only a table with a caption has a number. Give caption= too.")


def _frame(result: object) -> pd.DataFrame:
    if isinstance(result, Estimates):
        return result._bounds(0.95) if result._bounded else result._printed()
    if isinstance(result, Comparison):
        table = result.table.drop(columns="assumptions")  # a paragraph in every row
        return table if table["remark"].any() else table.drop(columns="remark")
    if isinstance(result, Robustness):
        return result.table[["parameter", "assumption", "statement"]]  # which has the numbers
    if isinstance(result, pd.DataFrame | pd.Series):
        table = pd.DataFrame(result)
        return _as_table_one(table) if table.index.name == "covariate" else table
    if isinstance(result, HasTable):
        return result.table
    if isinstance(result, HasSummary):
        return result.summary()
    if isinstance(result, Results):
        names = ", ".join(result.tables)
        raise SpecificationError(f"Choose one table, as in results['estimates'], from {names}.")
    raise SpecificationError(
        f"to_latex needs a data frame, a fit, or a result that has a table, and not "
        f"{type(result).__name__}. Give one of its tables, such as diagnostics.weights or "
        "jc.posterior_summary(posterior)."
    )


def _as_table_one(table: pd.DataFrame) -> pd.DataFrame:
    """That of `Fit.baseline_table`, with one column for each group's count, mean and spread."""
    found = {str(name): column for name, column in table.items()}
    sd = next((x for name, x in found.items() if name.startswith("sd[")), None)
    for name in list(found):
        prefix, is_mean, group = name.partition("mean[")
        size = "effective_n" if prefix else "n"
        parts = {x: f"{x}[{group}" for x in (size, "count", f"{prefix}mean", f"{prefix}sd")}
        if sd is None or not is_mean or not set(parts.values()) <= set(table):
            continue
        own = table[list(parts.values())].set_axis(list(parts), axis=1)
        cells = [
            baseline.cell(x, prefix, spread / 10)
            for (_, x), spread in zip(own.iterrows(), sd, strict=True)
        ]
        heading = f"{group[:-1]} ({size.replace('_', ' ')} = {own[size].max():,.0f})"
        found = {
            heading if key == name else key: pd.Series(cells, table.index) if key == name else x
            for key, x in found.items()
            if key == name or key not in parts.values()
        }
    return pd.DataFrame(found)


def _with_its_index(frame: pd.DataFrame) -> pd.DataFrame:
    """The index comes first, unless it only counts the rows."""
    if frame.columns.empty:
        raise SpecificationError("The table has no columns.")
    if frame.index.names == [None] and (frame.index.dtype.kind in "iu" or frame.empty):
        return frame
    names = [show(x or "") for x in frame.index.names]
    if frame.columns.name:  # such as the kind of limits in a table of multiplicity
        names[0] = f"{names[0]} ({frame.columns.name})"
    return frame.reset_index(names=names, allow_duplicates=True)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def _alignment(texts: pd.Series) -> str:
    """Of a column whose first text is its heading."""
    if all(_NUMBERS.fullmatch(x) for x in texts[1:]) and any(texts[1:]):
        return "r"
    return "l" if texts.map(len).max() <= LONGEST_CELL else "p{18em}"


def _row(names: list[str], values: np.ndarray) -> list[str]:
    """A column such as "mean[placebo]" is rounded as "mean" is."""
    keys = [name.partition("[")[0] for name in names]
    pairs = list(zip(keys, values, strict=True))
    row = {key: x for key, x in reversed(pairs) if _is_number(x)}
    if "lower" in row and "upper" in row:
        spread = scale(row | {"parameter": show(dict(pairs).get("parameter", ""))})
        scales = dict.fromkeys([*LIKE_THE_ESTIMATE, "ci_lower", "ci_upper"], spread)
    elif "count" in row and "sd" in row:  # of the baseline table, where a mean may be a share
        scales = dict.fromkeys(LIKE_THE_BASELINE, 0.01 if np.isnan(row["sd"]) else row["sd"] / 10)
    else:
        scales = {}
    scales |= {"smd_before": 0.1, "smd_after": 0.1, "effective_n": 10}
    return [_cell(key, value, scales.get(key)) for key, value in pairs]


def _cell(key: str, value: Any, spread: float | None) -> str:
    if not _is_number(value):
        return "" if pd.isna(value) is True else show(value)
    if pd.isna(value):
        return ""
    if key in P_VALUES and 0 <= value <= 1:
        return chance(value)
    if key in ("time", "period", "id", "arm", "level"):  # which name a row
        return show_time(value).replace("-", "\N{MINUS SIGN}")
    return number(value, spread)


def _narrowed(latex: str, *, is_long: bool) -> str:
    """A table that runs over several pages cannot be scaled, so it is set in small type."""
    if is_long:
        return f"{{\\footnotesize\\setlength{{\\tabcolsep}}{{3pt}}\n{latex}}}\n"
    opening = "\\resizebox{\\ifdim\\width>\\linewidth\\linewidth\\else\\width\\fi}{!}{"
    latex = latex.replace("\\begin{tabular}", opening + "\\begin{tabular}")
    return latex.replace("\\end{tabular}", "\\end{tabular}}")
