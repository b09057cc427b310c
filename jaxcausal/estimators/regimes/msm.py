"""Marginal structural models: Robins (1998), section 7.4."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.checks.covariates import (
    restates_treatment,
    time_varying,
)
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model
from jaxcausal.errors import JaxCausalWarning, ModelWarning, SpecificationError, one_of
from jaxcausal.estimators.regimes.base import Marginal, retained
from jaxcausal.estimators.regimes.model import HistoryArm, MarginalMean
from jaxcausal.estimators.regimes.prediction import MSMFit
from jaxcausal.estimators.regimes.regime_mean import SEQUENTIAL
from jaxcausal.formulas.regression import text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.regression import LINKS
from jaxcausal.processes.treatment import treatment_model
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.support import check_weights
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

    propensity: Any = None
    numerator: Any = "1"
    link: str = "identity"
    truncate: Any = None

    _result = MSMFit

    def __post_init__(self) -> None:
        one_of("link", self.link, LINKS)
        self._quantiles()

    def _quantiles(self) -> np.ndarray | None:
        given = self.truncate
        if given is None:
            return None
        pair: Any = (given, 1 - float(given)) if isinstance(given, numbers.Real) else given
        numeric = np.shape(pair) == (2,) and all(isinstance(x, numbers.Real) for x in pair)
        if not (numeric and 0 <= pair[0] < 0.5 < pair[1] <= 1):
            raise SpecificationError(
                f"truncate={given!r} must be two quantiles on either side of 0.5, such as (0.01, "
                "0.99), or the share at each end, such as 0.01."
            )
        return np.array(pair, float)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        column = cohort.roles.exposure
        if column is None:
            raise SpecificationError("MSM needs a Panel with treatment= or adherence=.")
        if self.structural is None:
            text = f"cum({quoted(column)})"
            return dataclasses.replace(self, structural=text)._model(cohort, setup)
        self._check_covariates(cohort, setup)
        setup.assumptions += [
            SEQUENTIAL,
            "The propensity model is right, and no covariate history rules a treatment out.",
        ]
        arms = self._each_arm(cohort, setup)
        model = MarginalMean(arms=arms, link=self.link, truncation=self._quantiles())
        model, setup.extras["encoder"] = self._regression(cohort, setup, model, -1, cohort.seen)
        if self.truncate is not None:
            self._report_truncation(cohort, setup, [arm.tag for arm in arms])
        return model

    def _arm(self, cohort: Cohort, setup: Setup, tag: str) -> HistoryArm:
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
            _check_dose(cohort, setup, self.numerator)
        if above is not None and above.levels != below.treatment.levels:
            raise SpecificationError(
                "The numerator and the propensity must both be densities, or both be probabilities."
            )
        typical = cohort.moments(np.nan_to_num(cohort.coded[below.open]))[0]
        setup.weighting_models.append(
            WeightingModel(name, below.open, below.open & (cohort.coded > typical), True)
        )
        check_weights(cohort, setup, tag, None if above is None else "untruncated")
        return HistoryArm(
            members=cohort.present[:, 0],
            follow_up=self._loss_process.among_everyone(cohort, setup),
            retained=retained(cohort),
            propensity=below.treatment,
            numerator=above,
            tag=tag,
        )

    def _check_covariates(self, cohort: Cohort, setup: Setup) -> None:
        """The weights leave confounding by whatever the numerator conditions on."""
        roles = cohort.roles
        structural = cohort.parse(self.structural, "structural").expression
        if roles.outcome in structural.after_baseline():
            raise SpecificationError(
                f"The structural model cannot use the outcome {roles.outcome!r}."
            )
        for name, cells in time_varying(cohort, structural).items():
            raise SpecificationError(
                f"The structural model uses {name!r}, which changes over time (see "
                f"{cohort.where(cells)}). Conditioning on what treatment may have changed biases "
                f"the effect. Write baseline({name}) for its first value, and past treatment as "
                f"lag({roles.exposure}) or cum({roles.exposure})."
            )
        if self.numerator is None or isinstance(self.numerator, Known):
            return
        numerator = cohort.parse(text_of(self.numerator), "numerator").expression
        varying = time_varying(cohort, numerator)
        for name, cells in varying.items():
            setup.warnings.append(
                ModelWarning(
                    f"The numerator uses {name!r}, which changes over time (see "
                    f"{cohort.where(cells)}), so the weights do not remove confounding by it and "
                    f"the estimates are biased. Remove it, or write baseline({name})."
                )
            )
        exempt = {roles.exposure, roles.time, roles.arm, *varying, *structural.columns()}
        for name in sorted(name for name in numerator.columns() if name not in exempt):
            if not restates_treatment(cohort, name):
                setup.warnings.append(
                    ModelWarning(
                        f"The numerator uses {name!r} but the structural model does not, so "
                        "confounding by it remains and the estimates are biased. Put it in both, "
                        "or in neither."
                    )
                )

    def _report_truncation(self, cohort: Cohort, setup: Setup, tags: list[str]) -> None:
        def report(solution: Solution) -> Iterator[JaxCausalWarning]:
            before = sum(solution.notes[f"untruncated{tag}"] for tag in tags)
            changed = cohort.count(
                ~np.isclose(before, solution.notes["weights"], rtol=1e-12, atol=0)
            )
            (low, high), shares = solution.notes["limits"], self._quantiles()
            assert shares is not None
            setup.notes.append(
                f"Weights are truncated at their {shares[0]:g} and {shares[1]:g} quantiles "
                f"({low:.3g} and {high:.3g}), which changes {changed} of them and lets some "
                "confounding back in."
            )
            yield from ()

        setup.checks.append(report)


def _check_dose(cohort: Cohort, setup: Setup, numerator: Any) -> None:
    if numerator is None:
        raise SpecificationError(
            "Unstabilised weights for a dose have infinite variance. Give numerator=, if only '1'."
        )
    share = cohort.count(cohort.coded == 0) / cohort.count(cohort.present)
    if share > 0.5:
        setup.warnings.append(
            ModelWarning(
                f"The dose {cohort.roles.exposure!r} is 0 in {share:.0%} of rows{cohort.place}, "
                "so a normal density cannot describe it. Group it into a few levels."
            )
        )
