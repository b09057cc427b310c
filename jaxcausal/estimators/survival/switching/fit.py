"""The results of a trial adjusted for switching, whatever the method."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import IdentificationError, SpecificationError, one_of
from jaxcausal.estimators.survival.counterfactual.by_bootstrap import ByBootstrap
from jaxcausal.estimators.survival.counterfactual.curves import CounterfactualCurves
from jaxcausal.estimators.survival.fit import FailureTimeFit
from jaxcausal.estimators.survival.kaplan_meier import kaplan_meier, plot_curves
from jaxcausal.estimators.survival.switching.model import (
    CoxAdjustment,
    UnswitchedHazardRatio,
    UnswitchedTimes,
)
from jaxcausal.keywords import Numbers, Strata
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import OtherErrors, Resampling
from jaxcausal.results.meanings import Meanings, of_two_arms
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time.cox_terms import cox_terms
from jaxcausal.results.over_time.hazard_ratios import CoxErrors, require_robust
from jaxcausal.wording import agreeing, counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SwitchingRegime: TypeAlias = Literal["assigned", "never"]
RatioInterval: TypeAlias = Literal["bootstrap", "itt"]

TITLES = {"assigned": "Survival had nobody switched", "never": "Survival had nobody been treated"}
UNSWITCHED = "The times are those had nobody switched."


class SwitchingFit(FailureTimeFit):
    """A trial adjusted for switching. Its curves and ratios are those had nobody switched."""

    _REGIMES: ClassVar[tuple[SwitchingRegime, ...]] = ("assigned",)
    _leads_with_hazard_ratio = True

    def counterfactual(
        self, regime: SwitchingRegime = "assigned", psi: Numbers | None = None
    ) -> pd.DataFrame:
        """Each subject's `arm`, recensored `time` and `event`, at the estimate or a given `psi`.

        Under "assigned", everyone keeps to the treatment of their arm, as in every other result.
        `RPSFTM` and `IPE` also give the times if "never" treated, on which the arms should agree.
        """
        part, subjects = self._parts[0], self._analysis.subjects
        values = self._values if psi is None else np.atleast_1d(settings.floats("psi", psi))
        if values.shape != self._values.shape:
            count = "one number" if len(self._names) == 1 else "a number for each of fit.params"
            raise SpecificationError(f"psi must be {count}, not {psi!r}.")
        model, kept = part.model, one_of("regime", regime, self._REGIMES) == "assigned"
        with computing():
            times = (model.unswitched if kept else model.untreated)(values, part.settings)
            time, event = map(part.problem.fetch, times)
        arm = pd.Index(subjects.arms).take(subjects.arm[part.members])
        return pd.DataFrame(
            {"arm": arm, "time": time, "event": event.astype(int)}, subjects.ids[part.members]
        )

    @property
    def recensoring(self) -> pd.DataFrame:
        """By arm: the `events` observed, and those `lost` to recensoring at the estimate."""
        table, part = self.counterfactual(), self._parts[0]
        events = part.problem.fetch(part.model.event).astype(int)
        table = table.assign(events=events, lost=events - table["event"])
        return table.groupby("arm")[["events", "lost"]].sum()

    def survival(self, regime: SwitchingRegime = "assigned") -> pd.DataFrame:
        """Kaplan-Meier curves of `counterfactual(regime)` by arm, without intervals."""
        table = self.counterfactual(regime)
        table["weight"] = self._analysis.subjects.weights[self._parts[0].members]
        curves = {
            arm: kaplan_meier(*(rows[name].to_numpy() for name in ("time", "event", "weight")))
            for arm, rows in table.groupby("arm")
        }
        return pd.concat(curves, names=["arm"]).reset_index("arm").reset_index(drop=True)

    def plot_survival(self, regime: SwitchingRegime = "assigned", ax: Axes | None = None) -> Axes:
        """Draw `survival(regime)`."""
        return plot_curves(self.survival(regime), TITLES[regime], ax)

    @repeatable
    def hazard_ratio(
        self,
        *,
        covariates: str | None = None,
        strata: Strata = None,
        se: CoxErrors = "robust",
        method: RatioInterval = "bootstrap",
        draws: int = 500,
        seed: int = 0,
    ) -> Fit:
        """The hazard ratio of the other arm over the control had nobody switched, by a Cox model.

        Args:
            covariates, strata: A formula that is read on each subject's first row, and one or more
                columns. For `RPSFTM` and `IPE` they are by default the estimator's own.
            se: "model" is refused, since it would ignore that psi was estimated.
            method: "bootstrap" estimates psi again in each replicate, and gives the percentile
                interval. For `RPSFTM` and `IPE`, "itt" instead gives the interval that matches the
                p-value of the intention-to-treat test.
            draws, seed: The size and the seed of that bootstrap, which resamples patients within
                arms.
        """
        one_of("method", method, ("bootstrap", "itt"))
        require_robust(se, "its times rest on an estimate of psi")
        self._require_unadjusted("hazard_ratio()", "Call it before adjusted(), with covariates=.")
        own_covariates, own_strata = self._own_terms()
        covariates = own_covariates if covariates is None else covariates
        strata = own_strata if strata is None else strata
        terms = cox_terms(
            self._parts[0].cohort_as(Histories), "the hazard ratio", covariates, strata
        )

        def derive(part: Part) -> Part:
            model = UnswitchedHazardRatio(model=part.model, adjustment=CoxAdjustment.of(terms))
            return part.derive(model, [Label("hazard_ratio")])

        analysis = self._analysis.derived(derive)
        meanings = {
            name: dataclasses.replace(meaning, given=terms.words)
            for name, meaning in self._hazard_ratio_meanings(analysis, self._meanings).items()
        }
        about = f"The hazard ratio is that of a Cox model{terms.words}, with Efron's rule for ties."
        resampling = Resampling(draws, seed) if method == "bootstrap" else None
        result = self._derive(
            analysis, Fit, resampling, meanings=meanings, about=f"{about} {UNSWITCHED}"
        )
        if resampling is not None:
            return result
        if (z := abs(self._intention_to_treat_z())) <= 1e-8:
            raise IdentificationError("The intention-to-treat Z is 0: use method='bootstrap'.")
        se = result._values * np.abs(np.log(result._values)) / z
        kind = "from the intention-to-treat test"
        return result._with(errors=OtherErrors(kind, np.diag(se**2), result._df))

    @property
    def _gives_hazard_ratio(self) -> bool:
        return True

    def _hazard_ratio(self, options: Mapping[str, Any], resampling: Resampling) -> Fit:
        return self.hazard_ratio(**resampling._asdict() | dict(options))

    @classmethod
    def _hazard_ratio_meanings(cls, analysis: Analysis, meanings: Meanings) -> Meanings:
        return {"hazard_ratio": of_two_arms(analysis.subjects, analysis.subjects.better).of_ratio()}

    def _own_terms(self) -> tuple[str | None, Strata]:
        """The baseline covariates and strata of the estimator."""
        return None, None

    def _intention_to_treat_z(self) -> float:
        raise SpecificationError(
            f"{self._title} does not keep the p-value of the intention-to-treat test. Use "
            "method='bootstrap'."
        )

    def _counterfactual_curves(self) -> ByBootstrap:
        subjects = self._analysis.subjects
        arms = np.array([arm != subjects.control for arm in subjects.arms], float)
        labels = [Label("risk", arm=arm) for arm in subjects.arms]
        curves = CounterfactualCurves(
            self._analysis,
            lambda part: (UnswitchedTimes(model=part.model, arms=arms), labels),
            UNSWITCHED,
        )
        return ByBootstrap(self, curves, are_usual=True)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        sections["Data"] += [
            f"[{show(arm)}] {lost} of {counted(events, 'event')} {agreeing(lost, 'is', 'are')} "
            "lost to recensoring"
            for arm, events, lost in self.recensoring.itertuples()
            if lost
        ]
        return sections
