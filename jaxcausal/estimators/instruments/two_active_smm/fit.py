"""The classical variance, the goodness-of-fit test, identification and predicted benefit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcausal import columns
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import first
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    JaxCausalWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.instruments.two_active_smm.basis import InstrumentBasis
from jaxcausal.estimators.instruments.two_active_smm.identification import (
    Identification,
    cragg_donald,
    weak_identification,
)
from jaxcausal.estimators.instruments.two_active_smm.model import (
    PROJECTIONS,
    Benefit,
    Misfit,
    Projections,
    ProportionalContrast,
    TwoActiveModel,
)
from jaxcausal.formulas.rows import Rows
from jaxcausal.keywords import Frame
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.inference import WEAK, Test
from jaxcausal.results.intervals.standard_errors import OtherErrors
from jaxcausal.results.origins import repeatable
from jaxcausal.results.task import Task

GOODNESS_OF_FIT = "Goodness of fit"


class TwoActiveFit(Fit):
    """A fitted `TwoActiveSMM`. `test()` is the joint test of psi = 0."""

    @repeatable
    def classical(self) -> Self:
        """This fit with the variance (3.5) of Fischer et al. (2011), t intervals and F tests.

        It assumes that H has the same variance in everyone, after any variance weights.
        """
        self._require_unadjusted("classical()", "Use the sandwich or jackknife().")
        self._require_plain("The classical variance", "Use the sandwich or jackknife().")
        fitted, slopes = self._projections, self._projections.interactions[1:]
        df = self._basis.subjects - self._basis.covariates - len(slopes)
        covariance = np.linalg.inv(slopes @ fitted.information @ slopes.T)
        jacobian = np.vstack([np.eye(len(slopes)), fitted.difference_slopes])
        covariance = jacobian @ covariance @ jacobian.T * fitted.mean_squares[0] / df
        kind = "classical, for a constant variance of H"
        return self._with(errors=OtherErrors(kind, covariance, np.full(len(jacobian), float(df))))

    def goodness_of_fit(self, *, robust: bool | None = None) -> Test:
        """The test that H(psi) has the same regression on the covariates in both arms.

        It is the F test of Fischer et al. (2011), section 5.2, or with `robust` a sandwich score
        test. By default it is robust only where the F test does not hold: with clusters, sampling
        weights or censoring weights.
        """
        (values,), (covariance,), df = self._restrictions([self], robust=robust)
        return inference.wald(GOODNESS_OF_FIT, values, covariance, df)

    def identification(self) -> Identification:
        """How well the covariates separate the parameters, and what can be estimated regardless."""
        labels = self._labels[:-1]
        if len(labels) != 2 or labels[0].arm == labels[1].arm:
            return Identification(self._strength())
        slopes = self._projections.interactions[1:]
        gram = slopes @ self._projections.information @ slopes.T
        names = [Label(f"{labels[0]} - k {labels[1]}"), Label("k")]
        analysis = self._analysis.derived(
            lambda part: part.derive(
                ProportionalContrast(model=part.model.replace(stacked=True)), names
            )
        )
        contrast = self._derive(analysis)._with(warnings=())
        cosine = abs(gram[0, 1]) / np.sqrt(gram[0, 0] * gram[1, 1])
        return Identification(self._strength(), float(cosine), contrast.params["k"], contrast)

    def benefit(self, baseline: Frame | dict[str, ArrayLike], level: float = 0.95) -> pd.DataFrame:
        """The expected outcome if assigned to the other arm, minus that in the control.

        `baseline` is a data frame of covariates, or a dict of them for one patient. Compliance is
        as expected for such patients. Each row gets an estimate, a standard error and an interval.
        """
        basis = self._basis
        frame: Frame | dict = baseline
        if isinstance(baseline, dict):
            frame = pd.DataFrame(baseline if any(map(np.ndim, baseline.values())) else [baseline])
        index, frame = getattr(frame, "index", None), columns.as_frame(frame)
        formula, order = basis.encoder.formula, np.arange(len(frame))
        for name in sorted(formula.expression.columns() - set(frame.columns)):
            raise DataError(f"benefit() needs the covariate {name!r}, which is not a column.")
        rows = Rows(frame, order, order, 0 * order, frame.index if index is None else index)
        x = basis.encoder.matrix(rows.inputs(formula, order >= 0), rows.where)
        arms = [np.concatenate([x, r * x]) for r in (0.0, 1.0)]
        if np.any(beyond := np.any([basis.whitening.beyond(v) for v in arms], axis=(0, 1))):
            raise IdentificationError(
                f"One of the arms has nobody with covariates like those of "
                f"{rows.where(first(beyond))}. Merge the rare levels in covariates=."
            )
        change = (basis.whitening.apply(arms[1]) - basis.whitening.apply(arms[0]))[
            basis.whitening.kept
        ][basis.covariates :]
        fitted = self._of_instruments(Benefit)
        estimate = fitted.params.to_numpy() @ change
        se = np.sqrt(np.maximum((change * (fitted.cov.to_numpy() @ change)).sum(axis=0), 0))
        reach = inference.critical(level, fitted.df.min()) * se
        table = {"estimate": estimate, "se": se, "lower": estimate - reach}
        return pd.DataFrame({**table, "upper": estimate + reach}, rows.ids)

    @property
    def _basis(self) -> InstrumentBasis:
        return self._parts[0].model_as(TwoActiveModel).basis

    @property
    def _projections(self) -> Projections:
        return self._parts[0].solution.notes[PROJECTIONS]

    def _of_instruments(self, kind: type[Benefit] | type[Misfit]) -> Estimates:
        labels = [Label("instrument", str(i)) for i in range(self._basis.instruments)]
        analysis = self._analysis.derived(lambda part: part.derive(kind(model=part.model), labels))
        return self._derive(analysis)

    def _is_plain(self) -> bool:
        part, subjects = self._parts[0], self._analysis.subjects
        any_lost = part.model_as(TwoActiveModel).follow_up.model is not None
        weighted = any_lost or np.ptp(subjects.weights[part.members])
        return subjects.sample.clusters is None and not weighted

    def _require_plain(self, what: str, remedy: str) -> None:
        if not self._is_plain():
            raise SpecificationError(
                f"{what} does not hold with clusters, sampling weights or censoring weights. "
                + remedy
            )

    def _misfit(self, robust: bool | None = None) -> tuple[np.ndarray, np.ndarray, float]:
        """The instruments' coefficients in the regression of H, their covariance, and its df."""
        fitted, basis = self._projections, self._basis
        if one_of("robust", robust, (None, True, False)) or (
            robust is None and not self._is_plain()
        ):
            misfit = self._of_instruments(Misfit)
            return fitted.interactions[0], misfit.cov.to_numpy(), misfit.df.min()
        self._require_plain("The F test", "Use robust=True.")
        df = basis.subjects - basis.covariates - basis.instruments
        covariance = np.linalg.inv(fitted.information) * fitted.mean_squares[1] / df
        return fitted.interactions[0], covariance, df

    def _restrictions(
        self, fits: Sequence[Self], **options: Any
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """For each fit, the same contrasts that no psi can move, with their covariance."""
        units = [fit._basis.units for fit in fits]
        if len({unit.shape for unit in units}) > 1:
            raise DataError("The covariates' levels differ between the fits. Merge rare levels.")
        count = len(fits[0]._labels) - 1
        if count == len(units[0]):
            raise IdentificationError(
                "The model has as many parameters as equations, so it fits perfectly and cannot be "
                "tested. Add a covariate."
            )
        changes = np.linalg.solve(units[0], np.array(units))
        values, covariances, dfs = zip(*(fit._misfit(**options) for fit in fits), strict=True)
        slopes = (changes @ np.array([fit._projections.interactions[1:].T for fit in fits])).mean(0)
        maps = np.linalg.qr(slopes, mode="complete")[0][:, count:].T @ changes
        return (
            np.einsum("mij,mj->mi", maps, np.array(values)),
            maps @ np.array(covariances) @ maps.transpose(0, 2, 1),
            min(dfs),
        )

    def _strength(self) -> float:
        return cragg_donald(self._parts[0], self._analysis.subjects.sample)

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        fit = super()._of(task, analysis, warnings)
        return fit._with(warnings=(*warnings, *fit._identification_warnings()))

    def _identification_warnings(self) -> Iterator[IdentificationWarning]:
        if self._strength() < WEAK:
            arms = self._analysis.subjects.arms
            yield weak_identification(self.identification(), self._task.keyword("covariates"), arms)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if len(self._labels) > 1:
            sections["Notes"].append(f"Strength of identification: F = {self._strength():.3g}.")
        return sections
