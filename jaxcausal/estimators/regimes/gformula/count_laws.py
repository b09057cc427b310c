"""The two laws of a count: that of its mean, and that from which it is drawn for later periods.

The mean is among all who start a period, since events before a death count. Only those who live
through the period hand their count on, so it is drawn from a law of theirs. Neither then assumes
that a period's events are unrelated to death in it.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from jaxcausal.analysis.analysis import Part
from jaxcausal.checks.normal_law import BEYOND_CHANCE
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula import models
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.models import LawFormula, LawModel
from jaxcausal.estimators.regimes.gformula.regressions import LAW_PARAMETERS, LinearisedGFormula
from jaxcausal.models.laws import CATEGORICAL, MOST_LEVELS, Law
from jaxcausal.sensitivity_parameters import PHI3

DRAWN = "drawn counts"  # the name of the second model
NEGATIVE_BINOMIAL = "negative_binomial"
COUNT_FAMILIES = (NEGATIVE_BINOMIAL, "count", *CATEGORICAL)
# A count has a ceiling if it has few values, and the largest is on this many rows and this share.
FEW_VALUES, ROWS_AT_CEILING, SHARE_AT_CEILING = 5, 20, 0.02
FARTHEST = 0.05  # from the distribution of the counts to that of their law
NEARLY_POISSON = 1e-6  # a dispersion
COMPARED = 30  # those two are compared at no more than so many counts


def mean_model(cohort: Cohort, stated: LawFormula, rows: np.ndarray) -> LawModel:
    """It is a Poisson regression, which needs only the mean to be right, unless it has levels."""
    if stated.family in CATEGORICAL and len(_values(cohort, rows)) > 1:
        return _model(cohort, stated, rows, stated.family)
    encoder, design = models.encoded_design(cohort, stated, rows)
    law = models.log_linear(cohort, design, cohort.counts, rows)
    return LawModel(
        law, FittedLaw.of(law, cohort.roles.outcome, encoder, None, len(cohort.periods))
    )


def drawn_formula(cohort: Cohort, outcome: LawFormula) -> LawFormula:
    return models.read_model(outcome.given, cohort, DRAWN, COUNT_FAMILIES)


def drawn_model(cohort: Cohort, stated: LawFormula, rows: np.ndarray) -> LawModel:
    """Unless its family is stated, it is negative binomial, or by level if there is a ceiling."""
    values = _values(cohort, rows)
    if len(values) < 2:
        return _model(cohort, stated, rows, "count")
    at_top = cohort.count(rows & (cohort.counts == values[-1]))
    is_heaped = at_top >= max(ROWS_AT_CEILING, SHARE_AT_CEILING * cohort.count(rows))
    has_ceiling = len(values) <= FEW_VALUES and is_heaped
    family = stated.family or ("multinomial" if has_ceiling else NEGATIVE_BINOMIAL)
    return _model(cohort, stated, rows, family)


def _values(cohort: Cohort, rows: np.ndarray) -> np.ndarray:
    return cohort.distinct(np.unique(cohort.counts[rows]))


def _model(cohort: Cohort, stated: LawFormula, rows: np.ndarray, family: str) -> LawModel:
    (encoder, design), name = models.encoded_design(cohort, stated, rows), cohort.roles.outcome
    law = Law(design=design, response=cohort.counts * rows, family=family)
    levels = _values(cohort, rows) if family in CATEGORICAL else None
    if levels is not None:
        if len(levels) > (most := 2 if family == "binary" else MOST_LEVELS):
            raise SpecificationError(
                f"family={family!r} is for a count with at most {most} values, but {name!r} has "
                f"{len(levels)}{cohort.place}. Leave family= out."
            )
        codes = np.searchsorted(levels, law.response) * 1.0
        family = "binary" if len(levels) == 2 else family
        law = law.replace(
            response=codes, family=family, levels=len(levels), separate=stated.separate
        )
    return LawModel(law, FittedLaw.of(law, name, encoder, levels, len(cohort.periods)))


def check_drawn_counts(part: Part) -> None:
    """Refuse a fitted negative binomial law that the counts contradict, unless it is stated.

    Under phi3 the law is not meant to be that of the counts that were seen.
    """
    count = part.model_as(LinearisedGFormula).simulation.count
    if count is None or (fitted := count.law) is None or count.stated.family is not None:
        return
    if fitted.family != NEGATIVE_BINOMIAL or np.any(part.settings.get(PHI3, 0.0)):
        return
    cohort, rows = part.cohort_as(Cohort), count.rows
    law = drawn_model(cohort, count.stated, rows).law
    theta = part.solution.notes[LAW_PARAMETERS][0][fitted.parameters]
    with computing():
        means = np.exp(np.asarray(law.design.predict(theta[:-1]))[rows])
    size = 1 / max(theta[-1], NEARLY_POISSON)
    weights = np.broadcast_to(cohort.subjects.weights[cohort.members, None], rows.shape)[rows]
    weights, values = weights / cohort.total(weights.sum()), _values(cohort, rows)
    cuts, counts = np.unique(np.append(0.0, values[:: -(-len(values) // COMPARED)])), law.response
    seen = cohort.total(np.array([weights @ (counts[rows] <= k) for k in cuts]))
    expected = (special.betaincc(k + 1, size, means / (size + means)) for k in cuts)
    expected = cohort.total(np.array([weights @ x for x in expected]))
    worst, chance = np.abs(seen - expected).argmax(), np.sqrt(cohort.total(weights @ weights))
    if abs(seen[worst] - expected[worst]) > max(FARTHEST, BEYOND_CHANCE * chance):
        raise SpecificationError(
            f"The models read earlier values of {fitted.column!r}, which would be drawn from a "
            f"negative binomial law. But {seen[worst]:.0%} of the counts{part.place} are at most "
            f"{cuts[worst]:.0f}, where that law has {expected[worst]:.0%}. State their law, as "
            "outcome=jc.Regression(formula, family=...): 'ordinal' or 'multinomial' for up to "
            f"{MOST_LEVELS} values, or {NEGATIVE_BINOMIAL!r} if that is close enough. Or use "
            "jc.ICE, which needs no law."
        )
