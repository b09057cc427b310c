"""What a g-formula fit says of its models, its assumptions and its weak points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import DataWarning, JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.estimators.regimes.gformula.following import Regime
from jaxcausal.estimators.regimes.gformula.models import BuiltLaw, LawFormula
from jaxcausal.estimators.regimes.gformula.problem import SimulatedProblem
from jaxcausal.processes.treatment import FOLLOWERS
from jaxcausal.results.analysis import Part
from jaxcausal.results.setup import Setup

OUTCOME_KINDS = {"normal": "linear", "binary": "logistic", "count": "log-linear"}
FAR_OUTSIDE = 0.1  # of a covariate's draws
ROWS_PER_TERM = 3


def describe(
    cohort: Cohort, setup: Setup, stated: LawFormula, built: BuiltLaw, everyone: bool
) -> None:
    law, design = built.law, built.law.design
    kind = OUTCOME_KINDS[law.family] if design.name == "outcome" else law.family
    who = "everyone" if everyone else FOLLOWERS
    setup.models[design.name] = f"{kind}, {stated.text}; fitted on {who}"
    setup.remedies[design.name] = "Use fewer terms, or merge rare levels."
    if law.predictors > 1:
        levels = built.recipe.levels[1:]
        if cohort.labels is not None and built.recipe.column == cohort.roles.exposure:
            levels = cohort.labels[levels.astype(int)]
        setup.terms[design.name] = tuple(f"{x}: {term}" for x in levels for term in design.terms)
    rows, terms = int(design.whitening.counts.sum()), int(design.estimable.sum())
    if rows < max(10, ROWS_PER_TERM * terms):
        setup.warnings.append(
            PositivityWarning(
                f"Support is thin{cohort.place}: the {design.name} model has {terms} terms and is "
                f"fitted on {rows} rows, so the standard errors are too small. Use fewer terms, "
                "or fit.jackknife()."
            )
        )


def support(
    cohort: Cohort, setup: Setup, regime: Regime, at_risk: np.ndarray, leaves: np.ndarray
) -> None:
    """State the assumptions, and warn of a regime about which the data say little."""
    name = cohort.roles.exposure
    if name is not None:
        setup.counts["leave the protocol"] = cohort.count(leaves)
        setup.assumptions.append(
            "Leaving the protocol depends on prognosis only through the measured past."
        )
    setup.assumptions.append("The models of the covariates and of the outcome are right.")
    staying = cohort.by_period(at_risk & ~leaves)
    problem = None
    if regime.coding.levels is not None and not staying.all():
        problem = (
            f"follows the regime to the end: none is left{cohort.period(int(np.argmin(staying)))}"
        )
    elif regime.coding.levels is None:
        doses = regime.doses()
        if cohort.any((doses < cohort.levels[0]) | (doses > cohort.levels[-1])):
            problem = "takes a dose as extreme as the regime's"
    if problem is not None:
        setup.warnings.append(
            PositivityWarning(
                f"By column {name!r}, nobody{cohort.place} {problem}. The regime's mean is an "
                "extrapolation by the models alone."
            )
        )


def treatment_terms(cohort: Cohort, setup: Setup, models: Sequence[LawFormula]) -> None:
    """Warn if models that are fitted on several treatments all ignore them."""
    blind = not any(cohort.mentions_treatment(model.formula, "") for model in models)
    if blind and len(cohort.levels) > 1:
        setup.warnings.append(
            ModelWarning(
                f"No model mentions the treatment {cohort.roles.exposure!r}, yet they are fitted "
                "on subjects who were treated differently. That assumes that it has no effect."
            )
        )


def outcome_precedes_treatment(cohort: Cohort, setup: Setup) -> None:
    """For an outcome that is a covariate too, and so comes before its row's treatment."""
    name, coded = cohort.roles.outcome, cohort.coded
    if cohort.any(np.abs(coded[:, -1] - coded[:, -2]) > 0):
        setup.warnings.append(
            DataWarning(
                f"The outcome {name!r} is among the covariates, so it is taken to precede its "
                "row's treatment. The last treatment then has no effect, and must not be in "
                f"outcome=. If {name!r} is measured after the treatment, make its previous value "
                "a column, and list that in covariates= instead."
            )
        )


def observed_range(cohort: Cohort, column: str) -> tuple[float, float]:
    low, high = cohort.extent(np.asarray(cohort.rows.column(column), float))
    return low - 1e-6 * (high - low), high + 1e-6 * (high - low)


def simulation_warnings(part: Part, problem: SimulatedProblem) -> Iterator[JaxCausalWarning]:
    simulation, result, influence = problem.simulation, problem.result, part.solution.influence
    assert influence is not None
    recipes = (*simulation.covariates, simulation.outcome)
    formulas = [recipe.encoder.formula.expression for recipe in recipes]
    for name, share in result.outside.items():
        if share > FAR_OUTSIDE:
            text = f"{share:.0%} of the simulated values of {name!r} lie outside its observed range"
            if any("bs(" in formula.code and name in formula.columns() for formula in formulas):
                yield ModelWarning(f"{text}{part.place}, where a spline is held level.")
            else:
                part.setup.notes.append(f"{text}: see natural_course(), and consider bounds=.")
    inflation = 1 + len(result.gradient) / len(influence)  # by the noise in the gradient
    if inflation * (result.noise**2).sum() > 0.1 * (influence**2).sum() > 0:
        yield ModelWarning(
            f"Monte Carlo error is over a tenth of the variance{part.place}. The standard error "
            f"includes it. Raise simulations= from {simulation.size:,}."
        )
