"""The classical variance, the goodness-of-fit test, identification and predicted benefit."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.instruments.two_active_smm.model import Benefit, Misfit, Proportion
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.rows import Rows
from jaxcausal.nuisance.whitening import Whitening
from jaxcausal.results import display, inference
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import WEAK, Test
from jaxcausal.results.labels import Label

GOODNESS_OF_FIT = "Goodness of fit"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the instruments (X, R X) were made from the covariates."""

    encoder: Encoder
    whitening: Whitening
    subjects: int  # with an outcome
    other: np.ndarray  # R, for this host's subjects

    @property
    def covariates(self) -> int:
        return int(self.whitening.kept[: len(self.encoder.names)].sum())

    @property
    def instruments(self) -> int:
        return int(self.whitening.kept.sum()) - self.covariates

    @property
    def units(self) -> np.ndarray:
        """From coefficients of the orthonormal instruments to those of R X."""
        kept = np.flatnonzero(self.whitening.kept)[self.covariates :]
        return self.whitening.transform[np.ix_(kept, kept)]


@dataclasses.dataclass(frozen=True)
class Identification:
    """How far the expected exposures are from proportional (Fischer et al. 2011, section 4).

    Attributes:
        strength: An F statistic for the combination of exposures that the instruments predict
            worst. It is about 1 or less if the parameters are not identified.
        cosine: Between the two expected exposures; 1 if they are proportional.
        k: The slope, through the origin, of the second arm's expected exposure on the first's.
        contrast: A fit of psi_first - k psi_second and of k, valid however weak the rest is.

    The last three are None unless each arm has one parameter.
    """

    strength: float
    cosine: float | None = None
    k: float | None = None
    contrast: Fit | None = None

    @property
    def weak(self) -> bool:
        return self.strength < WEAK

    def __repr__(self) -> str:
        verdict = "weak" if self.weak else "adequate"
        text = f"Identification is {verdict}: F = {self.strength:.3g}, against {WEAK:g}."
        if self.contrast is None:
            return text
        table = display.table_text(self.contrast.summary())
        return f"{text}\nCosine between the expected exposures: {self.cosine:.4f}\n\n{table}"


class TwoActiveFit(Fit):
    """A fitted `TwoActiveSMM`. `test()` is the joint test of psi = 0."""

    def classical(self) -> Self:
        """This fit with the paper's variance (3.5), t intervals and F tests.

        It assumes that H has the same variance in everyone, after any variance weights.
        """
        self._require_plain("The classical variance", "Use the sandwich or jackknife().")
        notes, slopes = self._notes, self._notes["interactions"][1:]
        df = self._layout.subjects - self._layout.covariates - len(slopes)
        covariance = np.linalg.inv(slopes @ notes["information"] @ slopes.T)
        jacobian = np.vstack([np.eye(len(slopes)), notes["difference slopes"]])
        covariance = jacobian @ covariance @ jacobian.T * notes["mean squares"][0] / df
        return self._with_variance("classical", covariance, np.full(len(jacobian), float(df)))

    def goodness_of_fit(self, *, robust: bool | None = None) -> Test:
        """The test that H(psi) has the same regression on the covariates in both arms.

        It is the paper's F test, or with `robust` a sandwich score test. By default it is robust
        only where the F test does not hold: with clusters, sampling weights or censoring weights.
        """
        (values,), (covariance,), df = self._restrictions([self], robust=robust)
        return inference.wald(GOODNESS_OF_FIT, values, covariance, df)

    def identification(self) -> Identification:
        """How well the covariates separate the parameters, and what can be estimated regardless."""
        labels = self._labels[:-1]
        if len(labels) != 2 or labels[0].arm == labels[1].arm:
            return Identification(self._strength())
        slopes = self._notes["interactions"][1:]
        gram = slopes @ self._notes["information"] @ slopes.T
        names = [Label(f"{labels[0]} - k {labels[1]}"), Label("k")]
        contrast = self._derived(
            lambda part: part.derive(Proportion(model=part.model.replace(stacked=True)), names)
        )
        contrast.warnings = ()
        cosine = abs(gram[0, 1]) / np.sqrt(gram[0, 0] * gram[1, 1])
        return Identification(self._strength(), float(cosine), contrast.params["k"], contrast)

    def benefit(self, baseline: Any, level: float = 0.95) -> pd.DataFrame:
        """The expected outcome if assigned to the other arm rather than to the control.

        `baseline` is a data frame of covariates, or a dict of them for one patient. Compliance is
        as expected for such patients. Each row gets an estimate, a sandwich error and an interval.
        """
        layout = self._layout
        frame = baseline
        if isinstance(baseline, dict):
            frame = pd.DataFrame(baseline if any(map(np.ndim, baseline.values())) else [baseline])
        index, frame = getattr(frame, "index", None), columns.as_frame(frame)
        formula, order = layout.encoder.formula, np.arange(len(frame))
        for name in sorted(formula.expression.columns() - set(frame.columns)):
            raise DataError(f"benefit() needs the covariate {name!r}, which is not a column.")
        rows = Rows(frame, order, order, 0 * order, frame.index if index is None else index)
        x = layout.encoder.matrix(rows.inputs(formula, order >= 0), rows.where)
        arms = [np.concatenate([x, r * x]) for r in (0.0, 1.0)]
        if np.any(beyond := np.any([layout.whitening.beyond(v) for v in arms], axis=(0, 1))):
            raise IdentificationError(
                f"One of the arms has nobody with covariates like those of "
                f"{rows.where(first(beyond))}. Merge the rare levels in covariates=."
            )
        change = (layout.whitening.apply(arms[1]) - layout.whitening.apply(arms[0]))[
            layout.whitening.kept
        ][layout.covariates :]
        fitted = self._of_instruments(Benefit)
        estimate = fitted.params.to_numpy() @ change
        se = np.sqrt(np.maximum((change * (fitted.cov.to_numpy() @ change)).sum(axis=0), 0))
        reach = inference.critical(level, fitted.df.min()) * se
        table = {"estimate": estimate, "se": se, "lower": estimate - reach}
        return pd.DataFrame({**table, "upper": estimate + reach}, rows.ids)

    @property
    def _layout(self) -> Layout:
        return self._parts[0].setup.extras["layout"]

    @property
    def _notes(self) -> dict[str, np.ndarray]:
        return self._parts[0].solution.notes

    def _of_instruments(self, kind: type[Benefit] | type[Misfit]) -> Estimates:
        labels = [Label("instrument", str(i)) for i in range(self._layout.instruments)]
        return self._derived(lambda part: part.derive(kind(model=part.model), labels))

    def _is_plain(self) -> bool:
        part, subjects = self._parts[0], self._analysis.subjects
        weighted = part.setup.counts["lost to follow-up"] or np.ptp(subjects.weights[part.members])
        return subjects.sample.clusters is None and not weighted

    def _require_plain(self, what: str, remedy: str) -> None:
        if not self._is_plain():
            raise SpecificationError(
                f"{what} does not hold with clusters, sampling weights or censoring weights. "
                + remedy
            )

    def _misfit(self, robust: bool | None) -> tuple[np.ndarray, np.ndarray, float]:
        """The instruments' coefficients in the regression of H, their covariance, and its df."""
        notes, layout = self._notes, self._layout
        if one_of("robust", robust, (None, True, False)) or (
            robust is None and not self._is_plain()
        ):
            misfit = self._of_instruments(Misfit)
            return notes["interactions"][0], misfit.cov.to_numpy(), misfit.df.min()
        self._require_plain("The F test", "Use robust=True.")
        df = layout.subjects - layout.covariates - layout.instruments
        covariance = np.linalg.inv(notes["information"]) * notes["mean squares"][1] / df
        return notes["interactions"][0], covariance, df

    @staticmethod
    def _restrictions(
        fits: Sequence[TwoActiveFit], *, robust: bool | None = None
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """For each fit, the same contrasts that no psi can move, with their covariance."""
        units = [fit._layout.units for fit in fits]
        if len({unit.shape for unit in units}) > 1:
            raise DataError("The covariates' levels differ between the fits. Merge rare levels.")
        count = len(fits[0]._labels) - 1
        if count == len(units[0]):
            raise IdentificationError(
                "The model has as many parameters as equations, so it fits perfectly and cannot be "
                "tested. Add a covariate."
            )
        changes = np.linalg.solve(units[0], np.array(units))
        values, covariances, dfs = zip(*(fit._misfit(robust) for fit in fits), strict=True)
        slopes = (changes @ np.array([fit._notes["interactions"][1:].T for fit in fits])).mean(0)
        maps = np.linalg.qr(slopes, mode="complete")[0][:, count:].T @ changes
        return (
            np.einsum("mij,mj->mi", maps, np.array(values)),
            maps @ np.array(covariances) @ maps.transpose(0, 2, 1),
            min(dfs),
        )

    def _strength(self) -> float:
        """The Cragg-Donald statistic, with each arm's own residual variance and any clustering."""
        part, notes = self._parts[0], self._notes
        slopes, hosts = notes["interactions"][1:], part.problem.devices.hosts
        if not len(slopes):
            return np.inf
        weights, other = hosts.joined(notes["regression weights"]), hosts.joined(self._layout.other)
        share = weights @ other
        influence = hosts.joined(notes["first stage"])[:, 1:] * (weights * (other - share))[:, None]
        noise = self._analysis.subjects.sample.covariance(influence, part.members)
        signal = slopes @ notes["information"] @ slopes.T * share * (1 - share)
        scale = np.sqrt(np.outer(np.diag(signal), np.diag(signal)))
        worst = np.linalg.eigvals(np.linalg.solve(signal / scale, noise / scale)).real.max()
        return float(1 / (worst * (slopes.shape[1] - len(slopes) + 1))) if worst > 1e-20 else np.inf

    def _identification_warnings(self) -> Iterator[IdentificationWarning]:
        if self._strength() >= WEAK:
            return
        found = self.identification()
        text = (
            f"The exposure effects are weakly identified (F = {found.strength:.2g}, below "
            f"{WEAK:g}): given covariates={self.estimator.covariates!r}, the expected exposures "
            "are close to proportional, so each psi and its interval are unreliable. "
        )
        if found.contrast is not None:
            name, value, se = found.contrast.summary().reset_index().iloc[0, :3]
            text += (
                f"The contrast {name} = {value:.4g} (standard error {se:.2g}), with "
                f"k = {found.k:.3g}, can still be estimated; see fit.identification(). "
                "`difference` is reliable only as far as k is near 1. "
            )
        arms = " and ".join(map(show, self._analysis.subjects.arms))
        yield IdentificationWarning(
            f"{text}Add baseline covariates that predict exposure differently in {arms}."
        )

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if self._variance == "classical":
            sections["Notes"][-1] = "Standard errors: classical, for a constant variance of H."
        if len(self._labels) > 1:
            sections["Notes"].append(f"Strength of identification: F = {self._strength():.3g}.")
        return sections
