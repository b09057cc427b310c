"""A fit made again for some of its subjects, with all that was done to it and at the same time."""

from __future__ import annotations

import dataclasses
import re
from typing import Any, Protocol, Self

import numpy as np

from jaxcausal.analysis.specification import Specification, changed
from jaxcausal.columns import show_time
from jaxcausal.errors import IdentificationError
from jaxcausal.formulas.expression import PLACEHOLDER, Expression
from jaxcausal.formulas.on_rows import STRUCTURAL
from jaxcausal.formulas.syntax import Formula
from jaxcausal.results.baseline_adjustment import NothingToAdjust
from jaxcausal.results.decisions.subgroups.levels import FirstRows
from jaxcausal.results.origins import Origin
from jaxcausal.results.provenance import Provenance
from jaxcausal.results.state import FitState

READ_AT_A_TIME = ("at", "rmst")
WITHOUT_HORIZON = (*READ_AT_A_TIME, "hazard_ratio")  # a horizon that was not stated plays no part


class Repeatable(Protocol):
    """What this asks of a `Fit`."""

    _state: FitState[Any]
    _origin: Origin[Any] | None

    @property
    def _provenance(self) -> Provenance: ...


@dataclasses.dataclass(frozen=True)
class Recipe:
    """An estimator's own fit, and the calls that were made on it in turn."""

    first: Repeatable
    calls: tuple[tuple[str, dict[str, Any]], ...]
    last: Provenance

    @classmethod
    def of(cls, fit: Repeatable) -> Self:
        """A time that the whole study chose by default is written out, for every level."""
        calls, last = list[tuple[str, dict[str, Any]]](), fit._provenance
        while (origin := fit._origin) is not None:
            arguments = dict(origin.arguments)
            if origin.method in READ_AT_A_TIME and arguments.get("time") is None:
                arguments["time"] = fit._provenance.time
            calls.insert(0, (origin.method, arguments))
            fit = origin.source
        if (adjustment := fit._state.analysis.adjustment) is not None:
            calls.insert(0, ("adjusted", {"formula": adjustment.formula}))
        return cls(fit, tuple(calls), last)

    def estimator(self, baseline: FirstRows, text: str, inside: np.ndarray) -> Specification:
        """The specification for one level of the subgroup `text`."""
        task, keywords = self.first._state.task, dict[str, object]()
        uses_horizon = not any(method in WITHOUT_HORIZON for method, _ in self.calls)
        if uses_horizon and task.keyword("horizon") is None and task.outcome.horizon is not None:
            keywords["horizon"] = task.outcome.horizon
        for name in STRUCTURAL:
            if isinstance(model := task.keyword(name), str):
                formula = Formula.parse(model, [*baseline.rows.names, *task.own_variables], name)
                columns = formula.expression.columns().intersection(baseline.rows.names)
                keywords[name] = _within(formula, baseline.constant(inside, columns), text)
        return changed(task.estimator, **keywords)

    def has_terms_of(self, estimator: Specification) -> bool:
        """Whether a level's specification has the whole study's structural models."""
        task = self.first._state.task
        return all(getattr(estimator, x, None) is task.keyword(x) for x in STRUCTURAL)

    @property
    def is_over_time(self) -> bool:
        """Whether the outcome builds up, so that the time at which it is read was a choice."""
        return self.first._state.task.outcome.cumulative

    def among(self, estimator: Specification, inside: np.ndarray) -> Any:
        """The last fit, for the marked subjects alone."""
        fit = self.first._state.task.fit_among(estimator, inside)
        for method, arguments in self.calls:
            try:
                fit = getattr(fit, method)(**arguments)
            except NothingToAdjust:  # the level has one value of each covariate
                continue
        if self.last.time is not None and fit._provenance.time != self.last.time:
            fit = fit.at(self.last.time)
        if (since := fit._provenance.since) != self.last.since:
            start = "the origin" if since is None else f"time {show_time(since)}"
            raise IdentificationError(
                f"With late entry its risks run from {start}, and those of the whole study do not."
            )
        return fit


def _within(formula: Formula, constant: set[str], subgroup: str) -> str:
    """The formula less each term that repeats another, once its constant factors are taken out.

    So "a + a:sex" is "a" among women. Other models need no such help: they may be redundant.
    """
    expression = formula.expression

    def varies(factor: str) -> bool:
        variables = tuple(expression.named[key] for key in PLACEHOLDER.findall(factor))
        is_subgroup = _bare(expression.restore(factor)) == _bare(subgroup)
        return not (is_subgroup or Expression("", variables).columns() <= constant)

    kept: dict[frozenset[str], object] = {}
    for term in sorted(formula.terms, key=lambda x: (str(x) != "1", len(x.factors))):
        kept.setdefault(frozenset(x.expr for x in term.factors if varies(x.expr)), term)
    terms = [term for term in formula.terms if term in kept.values()]
    if len(terms) == len(formula.terms):
        return formula.text
    return dataclasses.replace(formula, terms=terms).without(())


def _bare(text: str) -> str:
    """A factor without its spaces and backticks, or any I() or C() around it."""
    text = re.sub(r"[\s`]", "", text)
    while match := re.fullmatch(r"[IC]\((.*)\)", text):
        text = match[1]
    return text
