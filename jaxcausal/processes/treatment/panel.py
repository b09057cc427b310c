"""From a formula, or probabilities known by design, to the model of a treatment."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.formulas import warn_if_last_reads_outcome
from jaxcausal.checks.rules import refuse_current_treatment
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.regression import Regression, described
from jaxcausal.models.laws import CATEGORICAL, MOST_LEVELS, Law
from jaxcausal.processes.amendments import amended
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.head_start import head_start
from jaxcausal.processes.learners.cross_fitting import Learned, learned_chances
from jaxcausal.processes.names import is_in_treatment_weights, is_propensity
from jaxcausal.processes.period_formulas import pooled_design
from jaxcausal.processes.treatment.chances import RegimeChances, Treatment
from jaxcausal.processes.treatment.checks import check_known, missed_persistence
from jaxcausal.regimes.known import Known, TreatmentFormula
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.observed_rows import chances_by_level, given_by_level, on_observed_rows
from jaxcausal.regimes.prescription import Prescription
from jaxcausal.regimes.support import RegimeSupport

NAMES = {"binary": "logistic", "ordinal": "proportional odds", "normal": "normal density"}
FOLLOWERS = "those who have followed the regime so far"


@dataclasses.dataclass(frozen=True)
class TreatmentProcess:
    """A treatment model, and the rows in which more than one treatment was possible."""

    treatment: Treatment
    open: np.ndarray
    encoder: Encoder | None = None  # of its formula, if it has one


def treatment_model(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: TreatmentFormula | None,
    *,
    family: str | None = None,
    among: np.ndarray | None = None,
) -> TreatmentProcess:
    """The model of the treatment given the past, fitted on all rows in which it is not certain.

    `family` applies unless the model states its own. `among` keeps it to the rows on a regime.
    """
    taken, count = cohort.positions, len(cohort.levels)
    needed = cohort.present if among is None else among
    if count == 1:
        cohort.require_treatment(needed)
        if not isinstance(model, Known | None):
            formula_of(model, cohort, name, (*CATEGORICAL, "normal"))
        setup.account.models[name] = (
            f"none, as the treatment is always {cohort.coding.name(cohort.levels[0])}"
        )
        return TreatmentProcess(Treatment(taken=taken, levels=1), np.zeros_like(cohort.present))
    if model is None:
        raise SpecificationError(
            f"The treatment {cohort.roles.exposure!r} varies{cohort.place}, so it needs {name}=: a "
            "formula, or jc.Known(...) if it was randomised."
        )
    if isinstance(model, Known):
        return _known(cohort, setup, name, model, taken, needed)
    rows = needed & ~cohort.settled
    cohort.require_treatment(rows)
    if certain := cohort.count(needed & ~rows):
        setup.account.notes.append(
            "Some treatment never changes once it is taken, so the rows after that are left out of "
            "the treatment models."
        )
        setup.account.counts["rows with a certain treatment"] = certain
    allowed = (*CATEGORICAL, "normal") if family == "normal" or _states(model) else CATEGORICAL
    text, own = formula_of(model, cohort, name, allowed)
    family = _checked_family(cohort, name, own or family)
    formula = cohort.parse(text, name, past=True)
    warn_if_last_reads_outcome(cohort, setup, model, name)
    if family != "normal" and is_in_treatment_weights(name):
        formula, rows = amended(cohort, setup, model, formula, rows, taken, family, count)
    encoder, design = pooled_design(cohort, model, formula, rows)
    separate = isinstance(model, Regression) and bool(model.per_period)
    law = Law(design=design, response=taken, family=family, levels=count, separate=separate)
    treatment = Treatment(taken=taken, levels=count, law=law)
    if family == "normal":
        values = cohort.treatment(rows)
        origin, unit = cohort.moments(values[rows])
        origin *= design.intercept or design.per_period
        law = law.replace(
            response=(values - origin) / unit * rows, origin=origin, unit=unit, levels=0
        )
        size = cohort.count(rows)
        widening = 0.5 * np.log(size / max(size - design.estimable.sum(), 1))
        treatment = Treatment(taken=taken, levels=0, law=law, widening=widening)
    elif is_propensity(name) and count == 2:
        setup.checks.of_solution.append(functools.partial(missed_persistence, cohort, setup, name))
    whom = "" if among is None else f"; fitted on {FOLLOWERS}"
    setup.account.models[name] = (
        f"{NAMES.get(family, family)}, {described(model, formula.text)}{whom}"
    )
    setup.account.terms[name] = _terms(cohort, law)
    setup.account.remedies[name] = "Use fewer terms, or merge rare levels."
    if isinstance(model, Learned):
        learned = learned_chances(cohort, setup, name, model, rows, taken, count)
        treatment = treatment.replace(known=learned)
    elif family == "binary":
        treatment = treatment.replace(near=head_start(cohort, setup, design, taken))
    return TreatmentProcess(treatment, rows, encoder)


def regime_chances(support: RegimeSupport, setup: Setup, tag: str) -> RegimeChances:
    """The regime's chance of each level, with the model of usual care if it is a mixed one."""
    cohort, regime = support.cohort, support.regime
    is_certain = not support.leaves_a_choice and support.subgroup is None
    chances = RegimeChances(
        rule=(given_by_level if is_certain else chances_by_level)(support.prescription, cohort),
        kernel=support.kernel,
        subgroup=None if support.subgroup is None else support.subgroup.by_level,
    )
    if not isinstance(regime, MixedRegime):
        return chances
    observed = treatment_model(cohort, setup, f"observed{tag}", regime.observed)
    setup.account.notes.append(f"The regime follows its rule with probability h = {regime.h:g}.")
    return chances.replace(observed=observed.treatment, h=regime.h)


def _states(model: Any) -> bool:
    return isinstance(model, Regression) and model.family is not None


def _checked_family(cohort: Cohort, name: str, family: str | None) -> str:
    """Levels are unordered by default, which holds whether or not the odds are proportional."""
    column, count = cohort.roles.exposure, len(cohort.levels)
    family, example = family or "multinomial", cohort.where(cohort.present)
    most = 2 if family == "binary" else MOST_LEVELS
    if family != "normal" and count > most:
        raise DataError(
            f"The {name} model is {family}, which takes at most {most} levels, but column "
            f"{column!r} has {count}{cohort.place} (see {example}). Merge levels, or model a dose "
            "with jc.MSM or jc.GFormula."
        )
    ordered = getattr(cohort.rows.frame[column].dtype, "ordered", False)
    unordered = family == "ordinal" and count > 2 and not ordered
    if cohort.labels is not None and (family == "normal" or unordered):
        raise DataError(
            f"The {name} model cannot be {family}, since column {column!r} holds text (see "
            f"{example}). Make it numeric, or an ordered Categorical."
        )
    return "binary" if count == 2 and family != "normal" else family


def _terms(cohort: Cohort, law: Law) -> tuple[str, ...]:
    terms = law.design.shown_terms
    levels = [cohort.coding.name(level) for level in cohort.levels[: law.levels]]
    if law.family == "multinomial":
        return tuple(term and f"{level}: {term}" for level in levels[1:] for term in terms)
    extras = ["sd"] if law.family == "normal" else [f"cut[{level}]" for level in levels[2:]]
    periods = range(len(cohort.periods)) if law.separate else [None]
    return (*terms, *(x + ("" if m is None else cohort.period(m)) for x in extras for m in periods))


def stated_probabilities(cohort: Cohort, model: Known, name: str, rows: np.ndarray) -> Prescription:
    """Probabilities known by design, which must be proper ones on these rows."""
    binary = cohort.labels is None and set(cohort.levels) <= {0, 1}
    if not (binary or isinstance(model.probability, Mapping)):
        raise SpecificationError(
            f"Known({model.probability!r}) is the probability of treatment 1 rather than 0, but "
            f"column {cohort.roles.exposure!r} has other levels. Give a dict with a probability "
            "for each."
        )
    stated = on_observed_rows(model, cohort, name)
    refuse_current_treatment(cohort, model, name)
    stated.require_defined(rows[cohort.present], cohort.rows.where, name)
    return stated


def _known(
    cohort: Cohort, setup: Setup, name: str, model: Known, taken: np.ndarray, rows: np.ndarray
) -> TreatmentProcess:
    cohort.require_treatment(rows)
    known = chances_by_level(stated_probabilities(cohort, model, name, rows), cohort)
    own = np.take_along_axis(known, taken[None], 0)[0]
    if np.any(impossible := rows & (own == 0)):
        raise DataError(
            f"The {name} gives probability 0 to the treatment that column "
            f"{cohort.roles.exposure!r} records for {cohort.where(impossible)}. Correct either."
        )
    for i in range(1 if len(known) == 2 else 0, len(known)):
        level = f"level {cohort.coding.name(cohort.levels[i])}"
        check_known(cohort, setup, cohort.roles.exposure, level, taken == i, known[i], rows)
    known[:, ~rows] = 1.0
    setup.account.models[name] = "known by design"
    treatment = Treatment(taken=taken, levels=len(cohort.levels), known=known)
    return TreatmentProcess(treatment, rows & (own < 1))
