"""A fit made again for some of its subjects, with all that was done to it and at the same time."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, Protocol, Self

import numpy as np

from jaxcausal.analysis.specification import changed
from jaxcausal.columns import show_time
from jaxcausal.errors import IdentificationError
from jaxcausal.formulas.expression import PLACEHOLDER, Expression
from jaxcausal.formulas.on_rows import STRUCTURAL
from jaxcausal.formulas.syntax import Formula
from jaxcausal.keywords import Time
from jaxcausal.results.baseline_adjustment import NothingToAdjust
from jaxcausal.results.decisions.subgroups.levels import Division, FirstRows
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

    @property
    def _models_first_visit(self) -> bool: ...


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

    @property
    def horizon(self) -> Time | None:
        """The time at which the result is read, if its outcome builds up over time."""
        return self.last.time if self.first._state.task.outcome.cumulative else None

    @property
    def reads_every_visit(self) -> bool:
        """Whether the result is an average over whatever visits the data have."""
        return any(method == "average" and x.get("visits") is None for method, x in self.calls)

    def simpler_terms(
        self, rows: FirstRows, division: Division, inside: np.ndarray
    ) -> dict[str, str]:
        """By keyword, the structural models that have terms too many for one level."""
        task, found = self.first._state.task, {}
        for name in STRUCTURAL:
            if isinstance(model := task.keyword(name), str):
                formula = Formula.parse(model, [*rows.rows.names, *task.own_variables], name)
                constant = rows.constant(inside, division.columns)
                if (simpler := _within(formula, constant, division.text)) is not None:
                    found[name] = simpler
        return found

    def among(self, inside: np.ndarray, terms: Mapping[str, str]) -> Repeatable:
        """The last fit for the marked subjects alone, with these formulas in its specification."""
        task, keywords = self.first._state.task, dict[str, object](terms)
        uses_horizon = not any(method in WITHOUT_HORIZON for method, _ in self.calls)
        if uses_horizon and task.keyword("horizon") is None and task.outcome.horizon is not None:
            keywords["horizon"] = task.outcome.horizon
        fit = task.fit_among(changed(task.estimator, **keywords), inside)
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
                f"With late entry its curves run from {start}, and those of the whole study do not."
            )
        return fit


def _within(formula: Formula, constant: set[str], subgroup: str) -> str | None:
    """The formula less each term that repeats another, once its constant factors are taken out.

    So "a + a:sex" is "a" among women. It is None if no term repeats. Nuisance models need no such
    help, since their terms may be redundant.
    """
    expression = formula.expression

    def varies(factor: str) -> bool:
        variables = tuple(expression.named[key] for key in PLACEHOLDER.findall(factor))
        is_subgroup = _bare(expression.restore(factor)) == _bare(subgroup)
        own = Expression("", variables)
        is_fixed = all(x.kind not in ("lag", "cum") for x in own.histories())
        return not (is_subgroup or (is_fixed and own.columns() <= constant))

    kept: dict[frozenset[str], object] = {}
    for term in sorted(formula.terms, key=lambda x: (str(x) != "1", len(x.factors))):
        kept.setdefault(frozenset(x.expr for x in term.factors if varies(x.expr)), term)
    terms = [term for term in formula.terms if term in kept.values()]
    if len(terms) == len(formula.terms):
        return None
    return dataclasses.replace(formula, terms=terms).without(())


def _bare(text: str) -> str:
    """A factor without its spaces and backticks, or any I() or C() around it."""
    text = re.sub(r"[\s`]", "", text)
    while match := re.fullmatch(r"[IC]\((.*)\)", text):
        text = match[1]
    return text
