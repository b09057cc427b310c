"""Which columns a table of baseline covariates shows, and the rows that each gives it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.analysis.specification import Specification
from jaxcausal.checks.formula_keywords import NUISANCE_FORMULAS
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.data.roles import made_from
from jaxcausal.errors import DataError, JaxCausalError, SpecificationError, nearest
from jaxcausal.files.labels import LABELS, labels_of
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.syntax import parse_expression
from jaxcausal.results.task import Result, Task

MOST_LEVELS = 50  # of a column that the user names
USUAL_LEVELS = 12  # of one that is merely in the data
MISSING = "missing"
# A column that never changes may be a fact of follow-up, such as a reason for dropout or the best
# response. So it counts as a baseline covariate only if its name or its label says that it is one.
OF_ENTRY = re.compile(
    r"(age(gr\d*|grp|_?group|_?cat)?|sex|gender|(fe)?male|race|ethnic(ity)?|site(id)?|cent(re|er)"
    r"|country|region\d*|bmi|height|weight|ecog|stage|smoker|smoking|education|strat(a|um|\d+)"
    r"|base|base(line)?[_ ].+|baseline.*|bl_.+|.+[_ ](bl|base|baseline)|(?-i:[A-Z]{2,}BL))",
    re.IGNORECASE,
)
OF_GROUPS = re.compile(
    r"age_?(gr|cat)|sex|gender|race|ethnic|site|cent|country|region|ecog|stage|strat", re.IGNORECASE
)
SAYS_ENTRY = re.compile(
    r"^baseline|at (baseline|randomi[sz]ation|entry|screening)\b", re.IGNORECASE
)
SAYS_LATER = re.compile(r"\b(change|flag|post|since|from)\b|^a?blfl$|chg", re.IGNORECASE)


class TableRow(NamedTuple):
    covariate: str
    level: str  # or nothing
    values: np.ndarray  # on each of the study's rows, and NaN if there is none
    is_share: bool


def named_columns(given: str | Sequence[str], known: Collection[str]) -> dict[str, bool]:
    """The columns that the user lists, each with whether its numbers are to be read as labels."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, Collection) or not len(names):
        raise SpecificationError(
            f"List one or more columns, such as ['age', 'sex'], not {given!r}."
        )
    found = {}
    for text in names:
        factor = isinstance(text, str) and text not in known and re.fullmatch(r"C\((.+)\)", text)
        name = factor[1].strip("` ") if factor else text
        if not isinstance(name, str) or name not in known:
            raise DataError(f"The data have no column {name!r}. {nearest(name, known)}")
        found[name] = bool(factor)
    return found


def require_fit_for_table(data: Layout, given: str | Sequence[str]) -> None:
    """Refuse, before any fit, the columns that a table could not show."""
    study = data._cohort(None)
    assert isinstance(study, Followed)
    first_rows = np.flatnonzero(study.rows.position == 0)
    for name, as_labels in named_columns(given, study.rows.names).items():
        list(table_rows(study, name, as_labels, first_rows, is_named=True))


def usual_columns(task: Task[Result], study: Followed, *, is_weighted: bool) -> dict[str, bool]:
    """The covariates of the models; and without weights, others that are plainly of baseline."""
    found: dict[str, bool] = {}
    spoken_for = _with_roles(task, study)
    for expression in _formulas(task.estimator, study.rows.names):
        factors = {expression.restore(x) for x in re.findall(r"\bC\((\w+)", expression.code)}
        at_baseline = expression.columns() - expression.after_baseline()
        for name in _in_order(expression):
            if name not in spoken_for or (name == study.roles.outcome and name in at_baseline):
                found[name] = found.get(name, False) or name in factors
    if found and (is_weighted or study.roles.arm is None):
        return found
    others = [x for x in study.rows.names if x not in spoken_for and _suits_a_table(study, x)]
    constant = [name for name in others if _is_constant(study, name)]
    labels = labels_of([task.data._frame]).get(LABELS, {})
    added = [name for name in constant if _is_of_entry(name, str(labels.get(name, "")))]
    if not (found or added):  # what is measured again and again has its baseline on the first row
        first_rows = study.rows.position == 0
        repeated = (x for x in others if x not in constant and not _numbers_rows(study, x))
        added = [x for x in repeated if _varies_among(study.rows.series(x)[first_rows])]
    return found | {x: _is_coded(study, x) for x in added if x not in found}


def _is_coded(study: Followed, name: str) -> bool:
    """Whether its numbers stand for a few groups, and are not a quantity."""
    values = study.rows.series(name).dropna()
    is_flag = values.isin((0, 1)).all()
    return bool(OF_GROUPS.match(name)) and values.nunique() <= USUAL_LEVELS and not is_flag


def _is_of_entry(name: str, label: str) -> bool:
    says_so = OF_ENTRY.fullmatch(name) or SAYS_ENTRY.search(label)
    return bool(says_so) and not any(SAYS_LATER.search(x.replace("_", " ")) for x in (name, label))


def _numbers_rows(study: Followed, name: str) -> bool:
    """Whether it is like the row names that R writes, which measure nothing."""
    values = study.rows.series(name)
    is_whole = pd.api.types.is_numeric_dtype(values) and bool((values % 1 == 0).all())
    return is_whole and values.is_unique


def _varies_among(values: pd.Series) -> bool:
    """A reason on each subject's last row is on the first row of only a few."""
    return pd.api.types.is_numeric_dtype(values) and values.nunique() > 1 and values.notna().all()


def _with_roles(task: Task[Result], study: Followed) -> set[str]:
    """The columns that record the design, the treatment or follow-up."""
    roles, names = study.roles, study.rows.names
    given = [*roles.given().values(), *roles.treatments, getattr(task.data, "_given_end", None)]
    given += [task.keyword(x) for x in ("progression", "decisions", "folds", "instrument")]
    found = {x for x in given if isinstance(x, str)}
    return found.union(*(made_from(x, names) for x in found))


def _formulas(estimator: Specification, names: list[str]) -> Iterator[Expression]:
    def texts(model: object) -> Iterator[str]:
        if isinstance(model, Mapping | list | tuple):
            for each in model.values() if isinstance(model, Mapping) else model:
                yield from texts(each)
        elif isinstance(text := getattr(model, "formula", model), str):
            yield text

    keywords = {field.name for field in dataclasses.fields(estimator)}
    for keyword in (*NUISANCE_FORMULAS, "hazard", "competing", "structural", "covariates"):
        for text in texts(getattr(estimator, keyword) if keyword in keywords else None):
            try:
                yield parse_expression(text.strip().removeprefix("~"), names, keyword)
            except JaxCausalError:  # it has a variable of the estimator's own
                words = re.findall(r"`([^`]+)`|([\w.]+)", text)
                for name in (a or b for a, b in words if (a or b) in names):
                    yield parse_expression(f"`{name}`", names, keyword)


def _in_order(expression: Expression) -> Iterator[str]:
    for variable in expression.variables:
        yield from sorted(Expression("", (variable,)).columns())


def _suits_a_table(study: Followed, name: str) -> bool:
    series = study.rows.series(name)
    if columns.is_dated(series):
        return False
    try:
        distinct = series.nunique()
    except TypeError:  # its cells are lists, or the like
        return False
    if pd.api.types.is_numeric_dtype(series):
        return distinct > 1 and not series.isin((-np.inf, np.inf)).any()
    return 1 < distinct <= USUAL_LEVELS


def _is_constant(study: Followed, name: str) -> bool:
    codes = pd.factorize(study.rows.series(name))[0]
    first = codes[np.arange(len(codes)) - study.rows.position]
    return bool(np.all((codes == first) | (codes < 0)))


def table_rows(
    study: Followed, name: str, as_labels: bool, read: np.ndarray, *, is_named: bool
) -> Iterator[TableRow]:
    """One for a number or a 0/1 column, one for each level of any other, and one for blanks.

    `read` are the rows that the table reads.
    """
    values = study.rows.column(name, labels=True)
    blank = np.asarray(pd.isna(values))
    if not isinstance(values, pd.Categorical) and np.isinf(values[read]).any():
        where = study.rows.where(read[columns.first(np.isinf(values[read]))])
        raise DataError(f"Column {name!r} is infinite for {where}. Correct it, or list others.")
    if isinstance(values, pd.Categorical) or as_labels:
        labels = pd.Categorical(values)
        seen = np.unique(labels.codes[read][~blank[read]])
        if len(seen) > MOST_LEVELS and is_named:
            raise DataError(
                f"Column {name!r} has {len(seen)} levels, which is too many for a table. Merge "
                "some, or leave it out."
            )
        for code in seen:
            marks = np.where(blank, np.nan, labels.codes == code)
            yield TableRow(name, columns.show(labels.categories[code]), marks, True)
    else:
        is_flag = np.isin(values[~blank], (0, 1)).all()
        yield TableRow(name, "", values, bool(is_flag))
    if blank[read].any():
        yield TableRow(name, f"({MISSING})", blank * 1.0, True)
