"""The results of a trial adjusted for switching, whatever the method."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, ClassVar, Literal, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import IdentificationError, SpecificationError, one_of
from jaxcausal.estimators.survival.counterfactual.curves import CounterfactualCurves
from jaxcausal.estimators.survival.counterfactual.fit import DRAWS, CounterfactualFit
from jaxcausal.estimators.survival.kaplan_meier import kaplan_meier, plot_curves
from jaxcausal.estimators.survival.switching.model import (
    CoxAdjustment,
    UnswitchedHazardRatio,
    UnswitchedTimes,
)
from jaxcausal.keywords import Numbers, Strata
from jaxcausal.results.meanings import of_two_arms
from jaxcausal.results.over_time.cox_terms import cox_terms
from jaxcausal.results.over_time.resampled_fit import ResampledFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SwitchingRegime: TypeAlias = Literal["assigned", "never"]
RatioInterval: TypeAlias = Literal["bootstrap", "itt"]

TITLES = {"assigned": "Survival had nobody switched", "never": "Survival had nobody been treated"}
UNSWITCHED = "The times are those had nobody switched."


class SwitchingFit(CounterfactualFit):
    """A trial adjusted for switching. Its curves and ratios are those had nobody switched."""

    _REGIMES: ClassVar[tuple[SwitchingRegime, ...]] = ("assigned",)
    _resamples_hazard_ratio: ClassVar[bool] = True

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

    def hazard_ratio(
        self,
        *,
        covariates: str | None = None,
        strata: Strata = None,
        method: RatioInterval = "bootstrap",
        draws: int = DRAWS,
        seed: int = 0,
    ) -> ResampledFit:
        """The hazard ratio of the experimental arm had nobody switched, from a Cox model.

        Args:
            covariates, strata: A formula read on each subject's first row, and one or more columns.
                For `RPSFTM` and `IPE` they are by default the estimator's own.
            method: "bootstrap" estimates psi again in each replicate. For `RPSFTM` and `IPE`, "itt"
                gives the interval the p-value of the intention-to-treat test instead.
        """
        one_of("method", method, ("bootstrap", "itt"))
        self._require_unadjusted("hazard_ratio()", "Call it before adjusted(), with covariates=.")
        own_covariates, own_strata = self._own_terms()
        covariates = own_covariates if covariates is None else covariates
        strata = own_strata if strata is None else strata
        terms = cox_terms(self._parts[0].cohort(), "the hazard ratio", covariates, strata)

        def derive(part: Part) -> Part:
            model = UnswitchedHazardRatio(model=part.model, adjustment=CoxAdjustment.of(terms))
            return part.derive(model, [Label("hazard_ratio")])

        analysis, subjects = self._analysis.derived(derive), self._analysis.subjects
        result = ResampledFit(self._task, analysis, self.warnings)
        meaning = of_two_arms(subjects, self._better).of_ratio()
        meaning = dataclasses.replace(meaning, given=terms.words)
        result._with_meanings({"hazard_ratio": meaning})
        about = f"The hazard ratio is that of a Cox model{terms.words}, with Efron's rule for ties."
        result._about = (f"{about} {UNSWITCHED}",)
        if method == "bootstrap":
            return result._resampled(draws, seed)
        if (z := abs(self._intention_to_treat_z())) <= 1e-8:
            raise IdentificationError("The intention-to-treat Z is 0: use method='bootstrap'.")
        se = result._values * np.abs(np.log(result._values)) / z
        return result._with_variance("from the intention-to-treat test", np.diag(se**2), result._df)

    def sensitivity_guide(self, name: str | None = None) -> NoReturn:
        """There is none for switching, whose sensitivity parameters are on the scale of psi."""
        raise SpecificationError(
            f"{self._title} has no guide. effect_ratio is a multiple of psi, and eta a shift in "
            "it. To see the shift that a known confounder makes, fit again without that covariate."
        )

    def _own_terms(self) -> tuple[str | None, Strata]:
        """The baseline covariates and strata of the estimator."""
        return None, None

    def _intention_to_treat_z(self) -> float:
        raise SpecificationError(
            f"{self._title} does not keep the p-value of the intention-to-treat test. Use "
            "method='bootstrap'."
        )

    def _counterfactual_curves(self) -> CounterfactualCurves:
        subjects = self._analysis.subjects
        arms = np.array([arm != subjects.control for arm in subjects.arms], float)
        labels = [Label("risk", arm=arm) for arm in subjects.arms]
        return CounterfactualCurves(
            self._analysis,
            lambda part: (UnswitchedTimes(model=part.model, arms=arms), labels),
            UNSWITCHED,
        )

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        sections["Data"] += [
            f"[{show(arm)}] {lost} of {events} events are lost to recensoring"
            for arm, events, lost in self.recensoring.itertuples()
            if lost
        ]
        return sections
