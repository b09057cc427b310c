"""The marginal structural Cox model, fitted with stabilised inverse probability weights."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.checks.episode_formulas import check_numerator, require_marginal
from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.columns import first, require_columns
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.shared_keywords import loss_of, quantiles
from jaxcausal.estimators.survival.cox_msm_fit import CoxMSMFit
from jaxcausal.estimators.survival.weighted_cox import WeightedCox
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Effect, SelectionFunction, SensitivityValue, Time
from jaxcausal.models.cox import RiskSets, Ties
from jaxcausal.models.rowwise import RowDesign, padded
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.processes.loss.episode_events import timeline_of
from jaxcausal.processes.treatment.episodes import (
    Timing,
    TreatmentKeywords,
    require_treatment_varies,
)
from jaxcausal.processes.weights.episodes import weights_by_arm
from jaxcausal.processes.weights.quantiles import TRUNCATION
from jaxcausal.processes.weights.time_varying import TimeVaryingWeights
from jaxcausal.processes.weights.truncation import Truncation, truncation_note, truncation_quantiles


class CoxMSM(Estimator[CoxMSMFit]):
    """The hazard ratio of a 0/1 treatment, from a marginal structural Cox model.

    Under the treatment history a, the hazard at time t is baseline(t) exp(beta' f(a, t)). So `beta`
    is a log hazard ratio, and a negative one means that treatment protects. The variance includes
    the fitted weights.

    Each arm has weights and a Cox model of its own, with labels such as `beta[control, a]`. One Cox
    model spans the arms if `structural` or `strata` names the arm, or if some arm is all treated
    alike. Nobody is censored at a switch, so `structural` must use the treatment.

    Args:
        structural: The formula f, in the treatment history, time, the arm and baseline covariates,
            such as "a + a:sex" or "cum(a)". By default it is the current treatment.
        propensity: A formula for the treatment given the past, which is the denominator of the
            weights.
        numerator: The formula that stabilises the weights. By default it has the previous
            treatment, and an intercept for each period if `propensity` has them. Any baseline
            covariate in it must be in `structural` or `strata` too.
        censoring: A formula for who is lost. If losses fall at times that the subjects share, it is
            a logistic model of staying, and otherwise a Cox model of loss. The lost are those whom
            the data's `lost` marks, or else those who stop without an event before `end`, or
            without that before the last time in the data.
        competing: A formula that gives competing events a model of their own. By default they count
            as loss.
        timing: Give "rows" if treatment is chosen as each row starts, and "continuous" if it may
            change at any moment. By default it follows from the data, and the printout says which.
        decisions: A 0/1 column that marks the only rows on which treatment could change.
        ties: The rule for tied times, which is "efron" or "breslow".
        strata: A baseline column, or a list of them. Each stratum has its own baseline hazard.
        truncate: Two quantiles over the rows, such as (0.01, 0.99), at which the weights are
            capped, or the share at each end, such as 0.01. It lets some confounding back in.
        horizon: The time of the risks that `predict` gives. It does not change `beta`.
        effect: Data with competing events need "direct", which says that you want the effect had
            they been prevented. They are then weighted for, as loss is.

    Example:
        >>> data = jc.simulate.survival_cohort(2000, psi=-0.5).data()
        >>> fit = jc.CoxMSM(propensity="x").fit(data)
        >>> print(fit.params["beta[a]"].round(1))
        -0.5
    """

    structural: str | None = None
    propensity: ModelFormula
    numerator: ModelFormula | None = None
    competing: ModelFormula | None = None
    timing: Timing | None = None
    decisions: str | None = None
    ties: Ties = "efron"
    strata: str | Sequence[str] | None = None
    truncate: Truncation = keyword(validator=quantiles)
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect | None = None

    _traits = Traits(result=CoxMSMFit, competing="prevented")

    @builds(EventInTime)
    def _cox_model(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        cohort.require_events("CoxMSM")
        cohort.require_binary("CoxMSM", "For doses, use SNFTM.")
        require_treatment_varies(cohort)
        structural = self._structural(cohort, setup)
        treatment = TreatmentKeywords(self.propensity, self.timing, self.decisions, self.numerator)
        arms = weights_by_arm(cohort, setup, treatment, loss_of(self), self.competing)
        setup.account.assumptions += [
            "Treatment depends on prognosis only through the measured past.",
            "The models are right, and either treatment is possible at every decision.",
        ]
        if len(arms) > 1:
            setup.account.notes.append(
                "Each arm has its own weights, and one Cox model spans the arms."
            )
        if len(arms) > 1 and not self._names_arm(cohort):
            setup.account.assumptions.append(
                "The arms were randomised, and affect survival only through the treatment received."
            )
        stratum, shares = self._stratum(cohort, setup), truncation_quantiles(self.truncate)
        row, sets = _risk_sets(cohort, arms, stratum, self.ties)
        if shares is not None:
            setup.checks.of_solution.append(functools.partial(_note_truncation, setup, shares))
        setup.targets.timeline = _timeline(cohort, stratum)
        return WeightedCox(
            structural=structural,
            arms=tuple(weights for _, weights in arms),
            risk_sets=sets,
            row=row,
            truncation=shares,
            formula=self._formula(cohort),
            stratum=stratum,
        )

    def _spans_arms(self, data: Layout) -> bool:
        assert isinstance(data, Episodes)
        if not data.arms:
            return False
        everyone = data._cohort(None)
        return self._names_arm(everyone) or any(np.ptp(x.dose) == 0 for x in everyone.each_arm())

    @property
    def _strata(self) -> list[str]:
        return [self.strata] if isinstance(self.strata, str) else list(self.strata or ())

    def _stratum(self, cohort: Histories, setup: Setup) -> np.ndarray:
        """Each subject's, from 0."""
        stratum = np.zeros(len(cohort.members), np.int64)
        for name in self._strata:
            require_columns(cohort.rows.frame, {"strata": name})
            cohort.parse(quoted(name), "strata")
            codes = cohort.rows.codes(name)
            if np.any(changes := cohort.varies(name)):
                raise SpecificationError(
                    f"strata= takes baseline columns, but {name!r} changes over time "
                    f"({cohort.where(changes)}). Make a column of its first values."
                )
            combined = stratum * (codes.max() + 1) + codes[cohort.opens]
            stratum = np.unique(combined, return_inverse=True)[1]
        if self._strata:
            setup.account.counts["strata"] = int(stratum.max()) + 1
            setup.account.models["structural"] += f"; stratified by {', '.join(self._strata)}"
            setup.account.remedies["structural"] += (
                " Remove any term that is constant within each stratum."
            )
        return stratum

    def _formula(self, cohort: Histories) -> str:
        return quoted(cohort.roles.treatment) if self.structural is None else self.structural

    def _names_arm(self, cohort: Histories) -> bool:
        formula = cohort.parse(self._formula(cohort), "structural", past=False)
        return cohort.roles.arm in {*formula.expression.columns(), *self._strata}

    def _structural(self, cohort: Histories, setup: Setup) -> RowDesign:
        text, name = self._formula(cohort), "structural"
        require_marginal(cohort, text)
        if self.numerator is not None:
            check_numerator(cohort, text_of(self.numerator), text, self._strata)
        rows = np.ones_like(cohort.opens)
        design = cohort.with_control_first().design(text, rows, name, past=False, cox=True)
        if not design.whitening.kept.all():
            raise IdentificationError(
                f"The structural term {design.terms[first(~design.whitening.kept)]} is constant or "
                f"a combination of the terms before it{cohort.place}. Remove it."
            )
        columns = np.vstack([rows, design.columns[:, : len(rows)]])
        setup.account.warnings += leverage_warnings(cohort, name, columns, cohort.subject)
        setup.targets.labels += [Label("beta", term) for term in design.terms]
        setup.account.counts["events"] = int(cohort.event.sum())
        setup.account.models[name] = f"Cox, {text}; {self.ties.title()}'s method for ties"
        setup.account.remedies[name] = (
            "A group may have no events, or a term may depend on time alone."
        )
        return design


def _note_truncation(setup: Setup, shares: np.ndarray, solution: Solution) -> tuple[()]:
    limits, count = solution.notes[TRUNCATION]
    setup.account.notes.append(truncation_note(shares, limits, int(count)))
    return ()


def _timeline(cohort: Histories, stratum: np.ndarray) -> Timeline:
    """A risk that is averaged over the strata needs the baseline hazard of each."""
    timeline = timeline_of(cohort, np.ones_like(cohort.opens))
    ends = pd.Series(cohort.exit).groupby(stratum).max().to_numpy()
    if (reach := int(cohort.clock.after(ends).min()) - 1) >= timeline.reach:
        return timeline
    return dataclasses.replace(timeline, reach=reach, ends_because="a stratum has nobody at risk")


def _risk_sets(
    cohort: Histories,
    arms: list[tuple[Histories, TimeVaryingWeights]],
    stratum: np.ndarray,
    ties: Ties,
) -> tuple[np.ndarray, RiskSets]:
    """The cohort's row of each piece, and the risk sets. Each arm's pieces keep their padding."""
    columns = []
    for arm, weights in arms:
        own = np.flatnonzero(np.isin(cohort.members, arm.members)[cohort.subject])
        row, _, start, stop = weights.pieces
        fails = arm.last_row_of(arm.event)[row] & (stop == arm.stop[row])
        columns.append([padded(x) for x in (own[row], start, stop, np.ones_like(fails), fails)])
    row, start, stop, real, fails = map(np.concatenate, zip(*columns, strict=True))
    offset = stratum[cohort.subject[row]] * len(cohort.clock.times)  # one stratum after another
    start, stop = (offset + np.maximum(cohort.clock.after(x) - 1, 0) for x in (start, stop))
    sets = RiskSets.of(start, stop, real, fails, subjects=len(cohort.members), ties=ties)
    return padded(row.astype(np.int32)), sets
