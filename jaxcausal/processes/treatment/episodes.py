"""Which rows of start-stop data say something about the choice of treatment, and their model."""

from __future__ import annotations

import dataclasses
import functools
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories, OwnTerms
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
)
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.models.cox import RiskSets, Ties
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.episode_checks import missed_past_treatment
from jaxcausal.processes.treatment.episode_terms import own_terms
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.wording import counted

Timing: TypeAlias = Literal["rows", "continuous"]
TIMINGS = (None, *get_args(Timing))
FEW = 5  # changes, for a pattern among them to mean something
FEWEST_AT_ENTRY = 10  # departures, for a model of their own; fewer are ties in the Cox model
WHICH_TIMING = (
    "Give timing='rows' if treatment is chosen as each row starts, as at a visit, or "
    "timing='continuous' if it may change at any moment."
)


@dataclasses.dataclass(frozen=True)
class TreatmentKeywords:
    """An estimator's keywords for the model of treatment."""

    propensity: TreatmentFormula | None
    timing: Timing | None
    decisions: str | None
    numerator: ModelFormula | None = None


class AtRisk(NamedTuple):
    """The rows on which something may happen, and those on which it does."""

    rows: np.ndarray
    happens: np.ndarray
    risk_sets: RiskSets | None = None  # if it happens in continuous time


def just_before(times: np.ndarray, where: np.ndarray | bool = True) -> np.ndarray:
    return np.where(where, np.nextafter(times, -np.inf), times)


def first_departure(cohort: Histories, reference: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The rows before any departure from the reference, and each subject's first row off it."""
    off = cohort.dose != reference
    count = cohort.so_far(off)
    return count == 0, off & (count == 1)


def departures(
    cohort: Histories,
    among: np.ndarray,
    *,
    reference: float = 0.0,
    same_row: bool = False,
    opens: np.ndarray | None = None,
    ties: Ties = "efron",
) -> AtRisk:
    """The time of first leaving the reference, as an event of the row that ends then.

    Those off it from entry leave at that instant, on their first row. With `same_row`, every
    departure is an event at the start of its own row. If entry is later for this model, `opens`
    marks the rows that hold it.
    """
    opens = cohort.opens if opens is None else opens
    staying, leaving = (mask & among for mask in first_departure(cohort, reference))
    instant = leaving if same_row else leaving & opens
    happens = instant | np.roll(leaving & ~instant, -1)
    start = just_before(cohort.start, same_row | opens)
    stop = np.where(instant, cohort.start, just_before(cohort.stop, same_row | cohort.closes))
    rows = staying | instant
    if not happens.any():
        raise IdentificationError(
            f"Nobody{cohort.place} who is followed to the end ever leaves the reference treatment "
            f"(column {cohort.roles.treatment!r}), so its effect is not identified."
        )
    sets = RiskSets.of(start, stop, rows, happens, subjects=len(cohort.members), ties=ties)
    return AtRisk(rows, happens, sets)


def steady(cohort: Histories, formula: str, model: str) -> np.ndarray:
    """The rows on which no covariate of a formula, other than time, has just changed."""
    changed = np.zeros(len(cohort.dose), bool)
    for name in cohort.parse(formula, model).expression.columns():
        if cohort.is_covariate_that_changes(name):
            changed |= cohort.varies(name)
    return ~changed


class Decisions(NamedTuple):
    """Where treatment is chosen."""

    at_risk: AtRisk
    reference: float = 0.0  # in continuous time, the treatment whose end is modelled
    entry: AtRisk | None = None  # then, the departures at entry, if they have a model of their own
    later: AtRisk | None = None  # and the rest of `at_risk`, if anyone leaves later
    own: OwnTerms = OwnTerms()  # on rows, what the models need beside their formulas


def first_changes(
    cohort: Histories,
    among: np.ndarray,
    *,
    reference: float = 0.0,
    same_row: bool = False,
    ties: Ties = "efron",
) -> Decisions:
    """`departures`, with those at entry apart: a choice made then is no hazard of a later one."""
    leaving = functools.partial(
        departures, cohort, reference=reference, same_row=same_row, ties=ties
    )
    at_risk, first = leaving(among), cohort.opens & among
    off = first & (cohort.dose != reference)
    if not FEWEST_AT_ENTRY <= off.sum() < first.sum():
        return Decisions(at_risk, reference)
    later = leaving(among & ~off) if at_risk.happens[~off].any() else None
    return Decisions(at_risk, reference, AtRisk(first, off), later)


def require_treatment_varies(cohort: Histories) -> None:
    if np.ptp(cohort.dose) == 0:
        remedy = " To compare randomised arms, use RPSFTM or CoxMSM; or fit the other arms alone."
        raise IdentificationError(
            f"The treatment {cohort.roles.treatment!r} is the same on every row{cohort.place}, so "
            f"its effect is not identified.{'' if cohort.arm is None else remedy}"
        )


def timing_of(cohort: Histories, given: TreatmentKeywords, formula: str) -> Timing:
    """When treatment can change: as the user says, or else as the rows plainly show."""
    if given.timing is not None:
        return given.timing
    if given.decisions is None and not cohort.changes_at_visits and cohort.changes.any():
        return _evident_timing(cohort, formula, cohort.changes)
    return "rows"


def treatment_decisions(cohort: Histories, setup: Setup, given: TreatmentKeywords) -> Decisions:
    """`where_chosen`, with the terms that a model of such rows needs."""
    decisions = where_chosen(cohort, setup, given)
    rows, _, sets = decisions.at_risk
    if sets is not None:
        return decisions
    text, _ = formula_of(given.propensity, cohort.cells, "propensity", ("binary", "normal"))
    cohort.parse(text, "propensity")
    linear = not cohort.binary
    own = own_terms(cohort, text, "propensity", rows, cohort.dose, linear=linear, treatment=True)
    return decisions._replace(own=own)


def where_chosen(cohort: Histories, setup: Setup, given: TreatmentKeywords) -> Decisions:
    """The rows at whose start treatment is chosen, or the risk sets of its first change."""
    require_treatment_varies(cohort)
    changes, marked = cohort.changes, given.decisions
    text, _ = formula_of(given.propensity, cohort.cells, "propensity", ("binary", "normal"))
    if timing_of(cohort, given, text) == "rows":
        return Decisions(_decision_rows(cohort, setup, text, changes, marked))
    if marked is not None:
        raise SpecificationError("decisions= marks rows, so it needs timing='rows'.")
    reference = _reference(cohort)
    setup.account.notes.append(
        "Treatment may change at any moment: the model is for the time of its first change."
    )
    return first_changes(cohort, np.ones_like(changes), reference=reference)


def treatment_model(
    cohort: Histories,
    setup: Setup,
    decisions: Decisions,
    formula: TreatmentFormula | None,
    name: str,
) -> Process:
    """A logistic model of the decisions, a linear one of doses, or a Cox model of a change."""
    linear = decisions.at_risk.risk_sets is None and not cohort.binary
    text, _ = formula_of(formula, cohort.cells, name, ("normal" if linear else "binary",))

    def model(name: str, at_risk: AtRisk, response: np.ndarray) -> Process:
        rows, happens, sets = at_risk
        kind = "linear" if linear else "logistic" if sets is None else "Cox"
        setup.account.models[name] = f"{kind}, {text}{decisions.own}"
        return Process(
            design=cohort.design(text, rows, name, cox=sets is not None, own=decisions.own),
            response=padded(response * 1.0),
            risk_sets=sets,
            link="identity" if linear else "logit",
            rows=cohort.modelled_rows(name, "dose" if linear else "treatment", text, rows, happens),
        )

    at_risk, _, entry, later, _ = decisions
    if entry is None:
        return model(name, at_risk, cohort.dose if at_risk.risk_sets is None else at_risk.happens)
    if later is None:
        return model(name, entry, entry.happens)
    cox = model(name, later, later.happens)
    return cox.replace(entry=model(f"{name} at entry", entry, entry.happens))


def propensity_model(
    cohort: Histories,
    setup: Setup,
    decisions: Decisions,
    formula: TreatmentFormula | None,
    name: str = "propensity",
) -> Process:
    """The `treatment_model` that must be right, with the checks of its fit."""
    model = treatment_model(cohort, setup, decisions, formula, name)
    if decisions.at_risk.risk_sets is None and model.link == "logit":
        setup.checks.of_solution.append(functools.partial(missed_past_treatment, cohort, model))
    return model


def first_dose_model(
    cohort: Histories, setup: Setup, formula: ModelFormula, leaves: np.ndarray, doses: np.ndarray
) -> Process:
    """A linear model for the `doses` of first departures, on the rows on which each `leaves`."""
    if np.ptp(doses) == 0:
        raise IdentificationError(
            f"Every first departure{cohort.place} has the same size (column "
            f"{cohort.roles.treatment!r}), so dose= has nothing to model. Leave it out."
        )
    text, _ = formula_of(formula, cohort.cells, "dose", ("normal",))
    setup.account.models["dose"] = f"linear, {text}"
    setup.account.assumptions.append("The size of a first departure is unrelated to prognosis too.")
    response = np.zeros(len(cohort.dose))
    response[leaves] = doses
    return Process(
        design=cohort.design(text, leaves, "dose"),
        response=padded(response),
        link="identity",
        rows=cohort.modelled_rows("dose", "dose", text, leaves, leaves),
    )


def require_order_of_changes(cohort: Histories, text: str, leaving: np.ndarray) -> None:
    """Ask which came first, if a covariate of the hazard and the treatment change together."""
    later = leaving & ~cohort.opens
    together = later & ~steady(cohort, text, "hazard")
    if together.sum() <= 0.1 * later.sum():
        return
    if cohort.grid is not None or _news_predicts_leaving(cohort, text, later):
        raise SpecificationError(
            f"For {counted(together.sum(), 'subject')}{cohort.place}, a covariate of the hazard "
            f"model changes at the very moment of leaving ({cohort.where(together)}). If the new "
            "value was known first, give covariates='same_row'; if not, covariates='before'."
        )


def _news_predicts_leaving(cohort: Histories, text: str, leaving: np.ndarray) -> bool:
    """Whether a covariate's new value tells who leaves as it is recorded, given the old one."""
    rows = (first_departure(cohort)[0] | leaving) & ~cohort.opens & ~steady(cohort, text, "hazard")
    for name in filter(
        cohort.is_covariate_that_changes, cohort.parse(text, "hazard").expression.columns()
    ):
        ranks = pd.factorize(cohort.rows.series(name), sort=True)[0]
        new, old, leaves = ranks[rows], np.roll(ranks, 1)[rows], leaving[rows] * 1.0
        basis = np.linalg.qr(np.column_stack([np.ones(len(old)), old]))[0]
        new, leaves = (x - basis @ (basis.T @ x) for x in (new, leaves))
        if abs(new @ leaves) > max(3 * np.sqrt(new**2 @ leaves**2), 1e-6 * ranks.max()):
            return True
    return False


def _reference(cohort: Histories) -> float:
    """The first treatment from which the most subjects change; 0 if none does."""
    initial = cohort.dose[cohort.opens]
    if np.ptp(initial) == 0:
        return initial[0]
    levels, counts = np.unique(
        initial[np.unique(cohort.subject[cohort.changes])], return_counts=True
    )
    return levels[counts.argmax()] if cohort.binary and len(levels) else 0.0


def _evident_timing(cohort: Histories, text: str, changes: np.ndarray) -> Timing:
    """Whether irregular rows are visits, or begin because the treatment changed."""
    others = ~changes & ~cohort.opens & ~cohort.split_by_event
    quiet = steady(cohort, text, "propensity")
    if not others.any():
        return "continuous"
    scheduled = pd.Series(cohort.start[others]).duplicated(keep=False).mean() > 0.9
    if scheduled and np.isin(cohort.start[changes], cohort.start[others]).mean() < 0.5:
        return "continuous"
    unexplained = changes & quiet  # rows that bring nothing new but the treatment
    if (share := quiet[changes].mean()) > 0.9 and quiet[others].mean() < 0.7:
        return "continuous"
    if (
        share <= 0.9
        and others.sum() >= 50
        and not quiet[others].any()
        and _few_valued(cohort, text)
    ):
        raise SpecificationError(
            f"Every later row{cohort.place} changes the treatment or a covariate "
            f"({cohort.where(others)}), as if visits that changed nothing had been merged. If so, "
            f"give a row for every visit. If not, state the timing. {WHICH_TIMING}"
        )
    if share > 0.9 or (share > 0.25 and unexplained.sum() >= FEW and quiet[others].mean() < 0.05):
        raise SpecificationError(
            f"The rows{cohort.place} start at irregular times, and some may start only because "
            f"treatment changed ({cohort.where(unexplained)}). {WHICH_TIMING}"
        )
    return "rows"


def _few_valued(cohort: Histories, text: str) -> bool:
    used = cohort.parse(text, "propensity").expression.columns()
    moving = (x for x in used if cohort.varies(x).any() and not cohort.is_time(x))
    return all(cohort.rows.series(name).nunique() <= 10 for name in moving)


def _decision_rows(
    cohort: Histories, setup: Setup, text: str, changes: np.ndarray, marked: str | None
) -> AtRisk:
    rows, treated = np.ones_like(changes), cohort.dose != 0
    if marked is not None:
        columns.require_columns(cohort.rows.frame, {"decisions": marked})
        flags = columns.numbers(cohort.rows.series(marked), cohort.rows.where)
        if np.any(bad := ~np.isin(flags, (0, 1)) | (changes & (flags == 0))):
            raise DataError(
                f"Column {marked!r} must be 0 or 1, and 1 wherever treatment changes; see "
                f"{cohort.where(bad)}."
            )
        rows = flags == 1
    if np.ptp(cohort.dose[cohort.opens]) == 0:
        rows = rows & ~cohort.opens
    if np.any(splits := rows & cohort.idle_splits):
        rows = rows & ~splits
        setup.account.notes.append(
            "Treatment never changes at an event, so the rows that start then are not decisions."
        )
    for previous, verb in (
        (True, "changes once started"),
        (False, "starts after a row without it"),
    ):
        after = ~cohort.opens & (np.roll(treated, 1) == previous)
        if after.any() and not changes[after].any():
            rows = rows & ~after
            setup.account.notes.append(
                f"Treatment never {verb}, so those later rows are not decisions."
            )
    if cohort.binary and cohort.periods_in(cohort.parse(text, "propensity")):
        rows = mixed_periods(cohort, rows, treated)
    if not rows.any():
        raise IdentificationError(
            f"Subjects{cohort.place} who are alike in time and past treatment never differ in "
            f"{cohort.roles.treatment!r}, so its effect is not identified."
        )
    setup.account.counts["treatment decisions"] = int(rows.sum())
    return AtRisk(rows, treated & rows)


def mixed_periods(cohort: Histories, rows: np.ndarray, happens: np.ndarray) -> np.ndarray:
    """The rows less the periods in which all do alike, which an intercept would fit exactly."""
    period, _ = pd.factorize(cohort.start)
    yes, no = (np.bincount(period, rows & x) > 0 for x in (happens, ~happens))
    return rows & (yes & no)[period]
