"""The logistic model of staying, on a regime or in follow-up."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcausal.checks.formulas import warn_if_it_reads_outcome
from jaxcausal.data import functions
from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import IdentificationWarning
from jaxcausal.nuisance.staying import Staying
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


def staying_model(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: Any,
    rows: np.ndarray,
    leaves: np.ndarray,
    *,
    past: bool,
    selection: Any = None,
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
    rows = rows & ~quiet
    if past and not quiet[-1]:
        warn_if_it_reads_outcome(cohort, setup, formula)
    design = cohort.matrix(formula, rows, name, implicit=True).design()
    setup.models[name] = f"logistic, {text}"
    if selection is not None:
        selection = functions.selection(cohort, selection, rows, f"{name} selection", past=past)
    return Staying(design=design, leaves=leaves & rows, selection=selection)


def name_alpha3(setup: Setup, terms: tuple[str, ...], estimates: bool) -> None:
    """Declare alpha3 a sensitivity parameter, or else a target, with the warning that is due."""
    if not estimates:
        setup.parameters["alpha3"] = terms
        return
    setup.labels += [Label("alpha3", term if len(terms) > 1 else None) for term in terms]
    setup.warnings.append(
        IdentificationWarning(
            "alpha3 is estimated. Only the assumed parametric forms identify it, and the data "
            "cannot check them (Robins 1998, 9.2). Prefer fit.sensitivity(alpha3=...)."
        )
    )
