"""Dividing the subjects by a baseline covariate, or by an expression in such covariates."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.checks.baseline import (
    marked_by_event,
    require_baseline,
    require_not_from_follow_up,
    warn_if_imbalanced,
)
from jaxcausal.checks.covariates import FEWEST_TIES
from jaxcausal.columns import numbers
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.periods import period_at
from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import IdentificationError, JaxCausalWarning, SpecificationError
from jaxcausal.formulas.expression import Column, Expression
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.syntax import Formula, as_term, parse_column, quoted
from jaxcausal.keywords import Level, Time

BLANK = "(blank)"  # the level of those who have no value
MOST_NUMBERS, MOST_LABELS = 10, 100  # distinct values that are taken for levels


class Division(NamedTuple):
    """One covariate's levels. Each marks its members among all the study's subjects."""

    text: str
    columns: set[str]  # that it reads
    levels: dict[Level, np.ndarray]
    warnings: list[JaxCausalWarning]


def checked_covariates(by: str | Sequence[str]) -> list[str]:
    given = [by] if isinstance(by, str) or not np.iterable(by) else list(by)
    if not given or not all(isinstance(x, str) and x.strip() for x in given):
        raise SpecificationError(
            "subgroups() takes a list of columns or expressions, such as ['sex', 'age > 65']."
        )
    return list(dict.fromkeys(given))


class FirstRows:
    """The first row of each subject who carries weight."""

    def __init__(self, data: Layout) -> None:
        self._cohort, self._roles = data._cohort(None), data._roles
        self.subjects: Subjects = data._subjects
        self._members = self.subjects.everywhere(self._cohort.members)
        if isinstance(self._cohort, Followed):
            rows = self._cohort.rows
            kept = {
                x: getattr(rows, x)[rows.position == 0] for x in ("index", "subject", "position")
            }
            self.rows = dataclasses.replace(rows, **kept, stand_ins={})
        else:
            assert isinstance(self._cohort, SubjectArrays)
            self.rows = self._cohort.as_rows()

    def divided(self, text: str) -> Division:
        """Refuses whatever is not known at baseline, or has too many values to be levels."""
        factor = None if text in self.rows.names else re.fullmatch(r"\s*C\((.*)\)\s*", text)
        inner = text if factor is None else factor[1].strip()
        expression = self._checked(inner)
        values = self._everyone(self._values(inner, expression))
        labels = pd.Categorical(values).remove_unused_categories()
        if values.dtype.kind == "b":  # a condition that nobody meets still has its row
            labels = labels.set_categories([False, True])
        _require_few_levels(text, labels, are_numbers=factor is None and values.dtype.kind in "fiu")
        codes = np.full(len(self.subjects.ids), -2)
        codes[self._members] = labels.codes
        levels = {level: codes == code for code, level in enumerate(labels.categories.tolist())}
        if isinstance(self._cohort, Followed):
            require_not_from_follow_up(self._cohort, labels.codes, f"The subgroup {text!r}")
        warnings: list[JaxCausalWarning] = []
        if len(self.subjects.arms) > 1:
            marks = [x for x in levels.values() if FEWEST_TIES <= x.sum() < len(self._members)]
            inside = np.array(marks, float).reshape(-1, len(codes)).T
            warn_if_imbalanced(self.subjects, inside, [repr(text)] * len(marks), warnings)
        if -1 in codes:
            levels[BLANK] = levels.pop(BLANK, False) | (codes == -1)
        return Division(text, expression.columns(), levels, warnings)

    def constant(self, inside: np.ndarray, names: set[str]) -> set[str]:
        """Those of these columns that have one value on all the rows of the marked subjects."""
        if not isinstance(cohort := self._cohort, Followed):
            return set()
        own = inside[cohort.members][cohort.rows.subject]
        values = {x: self._everyone(cohort.rows.series(x)[own].drop_duplicates()) for x in names}
        return {name for name, found in values.items() if found.nunique() == 1}

    def require_visits(self, inside: np.ndarray, until: Time | None, *, every: bool) -> None:
        """Refuse a level with no outcome at the visit that is read, or at any if `every` one is.

        A model of all the visits would pass over that one, and so estimate something else.
        """
        if not isinstance(cohort := self._cohort, Cohort) or self._roles.event is not None:
            return
        seen = ~np.isnan(cohort.spread(numbers(cohort.rows.series(cohort.roles.outcome), str)))
        seen[cohort.present] &= np.diff(cohort.rows.index, prepend=-1) != 0  # not a carried row
        if until is not None:
            seen = seen[:, : 1 + period_at(cohort.periods, until, cohort.roles.time)]
        visits, own = np.flatnonzero(cohort.by_period(seen)), seen[inside[cohort.members]]
        for visit in visits if every else visits[-1:]:
            if not cohort.any(own[:, visit]):
                raise IdentificationError(f"Nobody in it has an outcome{cohort.period(visit)}.")

    def events(self, until: Time | None = None) -> np.ndarray | None:
        """Each subject's events by then, or their outcome if that is 0 or 1."""
        if not isinstance(cohort := self._cohort, Followed):
            return None
        marks = cohort.events_by(until) if self._roles.event else marked_by_event(cohort)
        if marks is None:
            return None
        found = np.zeros(len(self.subjects.ids), int)
        found[self._members] = cohort.everyone(marks)
        return found

    def _checked(self, text: str) -> Expression:
        rows = self.rows
        expression = parse_column(text, rows.names, "subgroups=")
        if isinstance(self._cohort, Followed):
            formula = Formula.parse(as_term(text, rows.names), rows.names, "subgroups=")
            require_baseline(self._cohort, formula, f"The subgroup {text!r}", "Dividing by")
        if self._roles.arm in expression.columns():
            raise SpecificationError(
                f"The subgroup {text!r} reads the arm {self._roles.arm!r}, but each level needs "
                "subjects from every arm. Leave the arm out."
            )
        require_levels_held(expression, rows.frame, rows.hosts)
        return expression

    def _values(self, text: str, expression: Expression) -> pd.Series:
        rows = self.rows
        if isinstance(variable := expression.sole_variable, Column):
            values = rows.series(variable.name)
        else:
            values = pd.Series(rows.evaluate(expression, labels=True))
            if re.search(r"[<>=~]", text) and values.dropna().isin([0, 1]).all():
                values = values.map({0: False, 1: True}).astype("boolean")
        if values.dtype.kind == "O":  # SAS writes a missing label as spaces
            values = values.mask(values.astype(str).str.strip() == "")
        elif values.dtype.kind == "f" and (values.dropna() % 1 == 0).all():
            values = values.astype("Int64")
        return values

    def _everyone(self, values: pd.Series) -> pd.Series:
        return pd.concat(self.subjects.hosts.gather(values), ignore_index=True)


def _require_few_levels(text: str, labels: pd.Categorical, *, are_numbers: bool) -> None:
    count = len(labels.categories)
    if are_numbers and count > MOST_NUMBERS:
        middle = np.quantile(np.asarray(labels.dropna(), float), 0.5, method="lower")
        name = quoted(text) if re.fullmatch(r"[\w. ]+", text) else f"({text})"
        raise SpecificationError(
            f"The subgroup {text!r} has {count:,} distinct numbers. Give the protocol's cut, as in "
            f"'{name} > {middle:g}'. If the numbers are labels, such as sites, write 'C({name})'."
        )
    if count > MOST_LABELS:
        raise SpecificationError(
            f"The subgroup {text!r} has {count:,} levels. Merge them into {MOST_LABELS} or fewer."
        )
