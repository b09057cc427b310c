"""Marginal structural models: Robins (1998), section 7.4."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.checks.msm import check_dose, check_numerator, check_structural
from jaxcausal.checks.weights import check_weights
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators.regimes.equations import HistoryModels, MarginalMean
from jaxcausal.estimators.regimes.msm_fit import MSMFit
from jaxcausal.estimators.regimes.structural import SEQUENTIAL, Marginal
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Link
from jaxcausal.nuisance.regression import LINKS
from jaxcausal.processes.treatment import treatment_model
from jaxcausal.processes.truncation import Truncation, truncation_note, truncation_quantiles
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.results.setup import Setup, WeightingModel

DOSE_FROM = 11  # distinct values of a numeric treatment


class MSM(Marginal[MSMFit]):
    """A regression of the outcome on the treatment history, had that history been assigned.

    It solves sum SW z (Y - mu(beta' z)) = 0, where SW = prod_t f(A_t | past treatment, baseline) /
    f(A_t | past treatment, past covariates), times the censoring weight.

    Args:
        structural: The formula z, read off each subject's last row. It may use the treatment, its
            lag() and cum(), baseline covariates and the arm. By default, cum(treatment).
        propensity: The denominator: a formula, a `Regression`, or `Known`. A numeric treatment is
            ordinal with up to 10 values, and has a normal density with more.
        numerator: A formula in past treatment and the structural model's baseline covariates. None
            gives unstabilised weights.
        link: "identity", "log" or "logit".
        truncate: Two quantiles of the weights, such as (0.01, 0.99), beyond which they are pulled
            in. One number, such as 0.01, is the share at each end.
    """

    propensity: TreatmentFormula | None = None
    numerator: TreatmentFormula | None = "1"
    link: Link = "identity"
    truncate: Truncation = None

    _result = MSMFit

    def __post_init__(self) -> None:
        one_of("link", self.link, LINKS)
        truncation_quantiles(self.truncate)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        column = cohort.roles.exposure
        if column is None:
            raise SpecificationError("MSM needs a Panel with treatment= or adherence=.")
        if self.structural is None:
            text = f"cum({quoted(column)})"
            return dataclasses.replace(self, structural=text)._model(cohort, setup)
        check_structural(cohort, self.structural)
        check_numerator(cohort, setup, self.numerator, self.structural)
        setup.assumptions += [
            SEQUENTIAL,
            "The propensity model is right, and no covariate history rules a treatment out.",
        ]
        arms = self._each_arm(cohort, setup, self._arm)
        quantiles = truncation_quantiles(self.truncate)
        if quantiles is not None:
            _note_truncation(cohort, setup, quantiles, [arm.tag for arm in arms])
        model = MarginalMean(arms=arms, link=self.link, truncation=quantiles)
        return self._with_regression(cohort, setup, model, -1, cohort.seen)

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> HistoryModels:
        categories = isinstance(cohort.rows.frame[cohort.roles.exposure].dtype, pd.CategoricalDtype)
        dose = cohort.labels is None and not categories and len(cohort.levels) >= DOSE_FROM
        name, family = f"propensity{tag}", "normal" if dose else None
        below = treatment_model(cohort, setup, name, self.propensity, family=family)
        law, above = below.treatment.law, None
        if self.numerator is not None:
            family = None if law is None else law.family
            top = treatment_model(cohort, setup, f"numerator{tag}", self.numerator, family=family)
            above = top.treatment
        if not below.treatment.levels:
            check_dose(cohort, setup, self.numerator)
        if above is not None and above.levels != below.treatment.levels:
            raise SpecificationError(
                "The numerator and the propensity must both be densities, or both be probabilities."
            )
        typical = cohort.moments(np.nan_to_num(cohort.coded[below.open]))[0]
        setup.weighting_models.append(
            WeightingModel(name, below.open, below.open & (cohort.coded > typical), True)
        )
        check_weights(cohort, setup, tag, None if above is None else "untruncated")
        return HistoryModels(
            members=cohort.present[:, 0],
            follow_up=self._loss_process.among_everyone(cohort, setup),
            retained=cohort.retained,
            propensity=below.treatment,
            numerator=above,
            tag=tag,
        )


def _note_truncation(cohort: Cohort, setup: Setup, quantiles: np.ndarray, tags: list[str]) -> None:
    def note(solution: Solution) -> tuple[()]:
        before = sum(solution.notes[f"untruncated{tag}"] for tag in tags)
        changed = ~np.isclose(before, solution.notes["weights"], rtol=1e-12, atol=0)
        setup.notes.append(
            truncation_note(quantiles, solution.notes["limits"], cohort.count(changed))
        )
        return ()

    setup.checks.append(note)
