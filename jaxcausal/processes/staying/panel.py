"""The logistic model of staying, on a regime or in follow-up."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.checks.formulas import warn_if_last_reads_outcome
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationWarning, SpecificationError
from jaxcausal.formulas.regression import ModelFormula, described
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.processes.amendments import amended
from jaxcausal.processes.confounding.panel import unconfounded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.head_start import head_start
from jaxcausal.processes.learners.cross_fitting import Learned, learned_chances
from jaxcausal.processes.period_formulas import pooled_design
from jaxcausal.processes.staying.model import Staying
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3

CROSSING = 0.05  # of an arm. Fewer who take a treatment cancel little of what alpha3 does.


def staying_model(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: ModelFormula,
    rows: np.ndarray,
    leaves: np.ndarray,
    *,
    past: bool,
    selection: SelectionFunction | None = None,
) -> Staying:
    """A logistic model for not leaving, on the rows at risk.

    With an intercept per period, staying is certain in a period in which nobody leaves. A model of
    loss (not `past`) also skips a last period with no loss, where the outcome is read off the row.
    """
    text, _ = formula_of(model, cohort, name, ("binary",))
    formula, time = cohort.parse(text, name, past=past), cohort.roles.time
    quiet = cohort.by_period(leaves) == 0
    if time is None or formula.without_intercepts_by(time) is None:
        quiet[: len(quiet) if past else -1] = False
    formula, rows = amended(cohort, setup, model, formula, rows & ~quiet, leaves)
    if past and not quiet[-1]:
        warn_if_last_reads_outcome(cohort, setup, model, name)
    design = pooled_design(cohort, model, formula, rows)[1]
    setup.account.models[name] = f"logistic, {described(model, formula.text)}"
    q = None
    if selection is not None:
        q = functions.selection(cohort, selection, rows, f"{name} selection", past=past)
    odds, near = None, None
    if isinstance(model, Learned):
        staying, leaving = learned_chances(cohort, setup, name, model, rows, leaves & rows, 2)
        odds = leaving / staying
    else:
        near = head_start(cohort, setup, design, ~leaves)
    return Staying(design=design, leaves=leaves & rows, selection=q, learned=odds, near=near)


def adherence_model(
    support: RegimeSupport,
    setup: Setup,
    propensity: ModelFormula | None,
    selection: SelectionFunction,
    rows: np.ndarray,
) -> Staying | None:
    """The model for staying on a regime, on those of its `rows` at risk. None if nobody leaves."""
    cohort, leaves = support.cohort, support.leaves & rows
    if not cohort.any(leaves):
        if propensity is not None:
            formula_of(propensity, cohort, "propensity", ("binary",))
        return None
    if propensity is None:
        raise SpecificationError(
            f"Subjects leave the protocol (first {cohort.where(leaves)}), so IPCW needs "
            "propensity=, a formula for staying on it."
        )
    q = selection if ALPHA3 in setup.active else None
    model = staying_model(
        cohort, setup, "propensity", propensity, rows, leaves, past=True, selection=q
    )
    setup.checks.weighting_models.append(WeightingModel("propensity", rows, leaves))
    extent = "only as alpha3 says" if q else "only through the measured past"
    setup.account.assumptions += [
        unconfounded(setup, f"Leaving the protocol depends on prognosis {extent}."),
        "The propensity model is right, and everyone has some chance of staying.",
    ]
    if model.selection is not None:
        setup.targets.parameters[ALPHA3] = model.selection.terms
        describe_departures(support, setup)
    return model


def describe_departures(support: RegimeSupport, setup: Setup) -> None:
    """Say between which treatments subjects move, by which alpha3 may cancel between two arms."""
    cohort = support.cohort
    if len(cohort.levels) > MOST_LEVELS:
        return
    fewest = CROSSING * cohort.total(len(cohort.members))
    setup.targets.stays_on, setup.targets.leaves_for = (
        frozenset(
            float(x) for x in cohort.levels if cohort.count(rows & (cohort.coded == x)) > fewest
        )
        for rows in (support.follows, support.leaves)
    )


def name_alpha3(setup: Setup, terms: tuple[str, ...], estimates: bool) -> None:
    """Declare alpha3 a sensitivity parameter, or else a target, with the warning that is due."""
    if not estimates:
        setup.targets.parameters[ALPHA3] = terms
        return
    setup.targets.labels += [Label(ALPHA3, term if len(terms) > 1 else None) for term in terms]
    setup.account.warnings.append(
        IdentificationWarning(
            "alpha3 is estimated. Only the assumed parametric forms identify it, and the data "
            "cannot check them (Robins 1998, 9.2). Prefer fit.sensitivity(alpha3=...)."
        )
    )
