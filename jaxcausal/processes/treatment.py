"""From a formula, or probabilities known by design, to the model of a treatment."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.checks.formulas import warn_if_it_reads_outcome
from jaxcausal.checks.weights import missed_past, missed_period
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.laws import MOST_LEVELS
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, JaxCausalWarning, SpecificationError
from jaxcausal.formulas.regression import Regression
from jaxcausal.nuisance.laws import CATEGORICAL, Law
from jaxcausal.nuisance.treatment import Treatment
from jaxcausal.processes.formulas import formula_of
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.probabilities import require_probabilities
from jaxcausal.regimes.stated import chances_on_rows, on_levels
from jaxcausal.results.setup import Setup

NAMES = {"binary": "logistic", "ordinal": "proportional odds", "normal": "normal density"}
FOLLOWERS = "those who have followed the regime so far"
FEWEST_UNCHANGED = 10  # rows that show one of three or more levels to be permanent


def positions(cohort: Cohort) -> np.ndarray:
    """Where each row's treatment stands among the levels; 0 if it is missing."""
    return np.searchsorted(cohort.levels, np.nan_to_num(cohort.coded, nan=-np.inf)).astype(np.int32)


def treatment_column(cohort: Cohort, coded: Any) -> Any:
    """The values, one per row, that would record this treatment in the user's column."""
    ((name, values),) = cohort.setting(coded).items()
    return like_column(cohort, name, values)


def like_column(cohort: Cohort, name: str, values: Any) -> Any:
    """Values as a Categorical if the named column is one, or holds numbers as text."""
    kind, values = cohort.rows.frame[name].dtype, np.asarray(values)
    if pd.api.types.is_numeric_dtype(kind) or values.dtype.kind not in "iuf":
        return pd.Categorical(values, dtype=kind) if kind == "category" else values
    column = cohort.rows.column(name, labels=True)
    if not isinstance(column, pd.Categorical):
        return values
    numbers = pd.Index(pd.to_numeric(column.categories, errors="coerce")).astype(float)
    return pd.Categorical.from_codes(numbers.get_indexer_for(values), dtype=column.dtype)


def settled(cohort: Cohort) -> np.ndarray:
    """Rows whose treatment is certain, since an earlier row had a level that nobody ever leaves."""
    levels, result = cohort.levels, np.zeros_like(cohort.present)
    if len(levels) == 1:
        return cohort.present
    if len(levels) <= MOST_LEVELS:
        before, after = cohort.coded[:, :-1], cohort.coded[:, 1:]
        for level in levels:
            had = (before == level) & ~np.isnan(after)
            fewest = 1 if len(levels) == 2 else FEWEST_UNCHANGED
            if cohort.count(had) >= fewest and not cohort.any(had & (after != level)):
                result[:, 1:] |= before == level
    return np.logical_or.accumulate(result, axis=1) & cohort.present


@dataclasses.dataclass(frozen=True)
class Fitted:
    """A treatment model, and the rows in which more than one treatment was possible."""

    treatment: Treatment
    open: np.ndarray


def treatment_model(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: Any,
    *,
    family: str | None = None,
    among: np.ndarray | None = None,
) -> Fitted:
    """The model of the treatment given the past, fitted on all rows in which it is not certain.

    `family` applies unless the model states its own. `among` keeps it to the rows on a regime.
    """
    taken, count = positions(cohort), len(cohort.levels)
    needed = cohort.present if among is None else among
    if count == 1:
        cohort.treatment(needed)
        if not isinstance(model, Known | None):
            formula_of(model, cohort, name, (*CATEGORICAL, "normal"))
        setup.models[name] = (
            f"none, as the treatment is always {cohort.level_name(cohort.levels[0])}"
        )
        return Fitted(Treatment(taken=taken, levels=1), np.zeros_like(cohort.present))
    if model is None:
        raise SpecificationError(
            f"The treatment {cohort.roles.exposure!r} varies{cohort.place}, so it needs {name}=: a "
            "formula, or jc.Known(...) if it was randomised."
        )
    if isinstance(model, Known):
        return _known(cohort, setup, name, model.probability, taken, needed)
    rows = needed & ~settled(cohort)
    values = cohort.treatment(rows)
    if certain := cohort.count(needed & ~rows):
        setup.notes.append(
            "Some treatment never changes once it is taken, so the rows after that are left out of "
            "the treatment models."
        )
        setup.counts["rows with a certain treatment"] = certain
    allowed = (*CATEGORICAL, "normal") if family == "normal" or _states(model) else CATEGORICAL
    text, own = formula_of(model, cohort, name, allowed)
    family = _checked_family(cohort, name, own or family)
    formula = cohort.parse(text, name, past=True)
    warn_if_it_reads_outcome(cohort, setup, formula)
    design = cohort.matrix(formula, rows, name, implicit=True).design()
    separate = isinstance(model, Regression) and bool(model.per_period)
    law = Law(design=design, response=taken * 1.0, family=family, levels=count, separate=separate)
    treatment = Treatment(taken=taken, levels=count, law=law)
    if family == "normal":
        origin, unit = cohort.moments(values[rows])
        origin *= design.intercept or design.per_period
        law = law.replace(
            response=(values - origin) / unit * rows, origin=origin, unit=unit, levels=0
        )
        size = cohort.count(rows)
        widening = 0.5 * np.log(size / max(size - design.estimable.sum(), 1))
        treatment = Treatment(taken=taken, levels=0, law=law, widening=widening)
    elif name.startswith("propensity"):
        setup.checks.append(functools.partial(_misfits, cohort, name, taken, rows))
    whom = "" if among is None else f"; fitted on {FOLLOWERS}"
    setup.models[name] = f"{NAMES.get(family, family)}, {text}{whom}"
    setup.terms[name] = _terms(cohort, law)
    setup.remedies[name] = "Use fewer terms, or merge rare levels."
    return Fitted(treatment, rows)


def _misfits(
    cohort: Cohort, name: str, taken: np.ndarray, rows: np.ndarray, solution: Solution
) -> Iterator[JaxCausalWarning]:
    counts = [(rows & (taken == level)).sum(axis=0) for level in range(len(cohort.levels))]
    alike = np.count_nonzero(cohort.total(np.array(counts)), axis=0) == 1
    own = solution.notes[f"{name} taken"]
    yield from missed_period(cohort, name, alike, rows * (1 - own))
    if len(cohort.levels) == 2:
        after = rows[:, 1:] & (taken[:, :-1] == 1)
        yield from missed_past(cohort, name, taken[:, 1:][after] == 1, own[:, 1:][after])


def _states(model: Any) -> bool:
    return isinstance(model, Regression) and model.family is not None


def default_family(cohort: Cohort) -> str:
    """Numbers and ordered categories are ordinal; other labels are multinomial."""
    if len(cohort.levels) <= 2:
        return "binary"
    kind = cohort.rows.frame[cohort.roles.exposure].dtype
    ordered = kind.ordered if isinstance(kind, pd.CategoricalDtype) else cohort.labels is None
    return "ordinal" if ordered else "multinomial"


def _checked_family(cohort: Cohort, name: str, family: str | None) -> str:
    column, count, default = cohort.roles.exposure, len(cohort.levels), default_family(cohort)
    family, example = family or default, cohort.where(cohort.present)
    most = 2 if family == "binary" else MOST_LEVELS
    if family != "normal" and count > most:
        raise DataError(
            f"The {name} model is {family}, which takes at most {most} levels, but column "
            f"{column!r} has {count}{cohort.place} (see {example}). Merge levels, or model a dose "
            "with jc.MSM."
        )
    unordered = family == "ordinal" and default == "multinomial"
    if cohort.labels is not None and (family == "normal" or unordered):
        raise DataError(
            f"The {name} model cannot be {family}, since column {column!r} holds text (see "
            f"{example}). Make it numeric, or an ordered Categorical."
        )
    return "binary" if count == 2 and family != "normal" else family


def _terms(cohort: Cohort, law: Law) -> tuple[str, ...]:
    terms = law.design.shown_terms
    levels = [cohort.level_name(level) for level in cohort.levels[: law.levels]]
    if law.family == "multinomial":
        return tuple(term and f"{level}: {term}" for level in levels[1:] for term in terms)
    extras = ["sd"] if law.family == "normal" else [f"cut[{level}]" for level in levels[2:]]
    periods = range(len(cohort.periods)) if law.separate else [None]
    return (*terms, *(x + ("" if m is None else cohort.period(m)) for x in extras for m in periods))


def _known(
    cohort: Cohort, setup: Setup, name: str, given: Any, taken: np.ndarray, rows: np.ndarray
) -> Fitted:
    cohort.treatment(rows)
    if isinstance(given, Mapping):
        chances = chances_on_rows(cohort, given, name)
    elif cohort.labels is None and set(cohort.levels) == {0, 1}:
        chances = chances_on_rows(cohort, {1: given}, name)
        chances[0.0] = 1 - chances[1.0]
    else:
        raise SpecificationError(
            f"Known({given!r}) is the probability of treatment 1 rather than 0, but column "
            f"{cohort.roles.exposure!r} has other levels. Give a dict with a probability for each."
        )
    require_probabilities(chances, rows[cohort.present], cohort.rows.where, name)
    known = on_levels(cohort, chances)
    own = np.take_along_axis(known, taken[None], 0)[0]
    if np.any(impossible := rows & (own == 0)):
        raise DataError(
            f"The {name} gives probability 0 to the treatment that column "
            f"{cohort.roles.exposure!r} records for {cohort.where(impossible)}. Correct either."
        )
    known[:, ~rows] = 1.0
    setup.models[name] = "known by design"
    treatment = Treatment(taken=taken, levels=len(cohort.levels), known=known)
    return Fitted(treatment, rows & (own < 1))
