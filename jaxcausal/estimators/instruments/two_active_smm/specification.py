"""The structural mean model for a trial of two active treatments: Fischer et al. (2011)."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxcausal.columns import show
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    ModelWarning,
    SpecificationError,
    nearest,
    one_of,
)
from jaxcausal.estimators.instruments.two_active_smm.exposures import (
    Effect,
    Exposure,
    LinearEffect,
    for_arm,
)
from jaxcausal.estimators.instruments.two_active_smm.fit import Layout, TwoActiveFit
from jaxcausal.estimators.instruments.two_active_smm.model import TwoActiveModel
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.syntax import quoted
from jaxcausal.results.fit import Fit
from jaxcausal.results.inference import Test
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class TwoActiveSMM(WeightsForLoss[TwoActiveFit]):
    """The effects of two active treatments, with randomisation as the instrument.

    With R the arm, X the baseline covariates and H = Y - gamma(exposure; psi), it solves

        sum (R - E[R]) (E[dH/dpsi | X, R = 1] - E[dH/dpsi | X, R = 0]) (H - X alpha) = 0

    jointly with the regression of H on X. `difference` is the other arm's effect minus the control
    arm's, at full compliance with both. See `WeightsForLoss` for `censoring`, whose model is
    crossed with the arm unless it mentions the arm.

    Args:
        exposure: A formula of exposure summaries and their interactions with the covariates, a JAX
            function(psi, row), or a dict by arm in which None means no effect. It is read on each
            subject's last row. By default it is the Panel's treatment or adherence column.
        covariates: A formula for the baseline covariates, read on each subject's first row.
        full_compliance: The value of the exposure summaries in a full complier, by default 1: a
            number, a dict by column, or a dict of either by arm.
        contamination: Each arm's treatment has the same effect when taken in the other arm.
            `exposure` is then a dict that names each treatment's own columns.
        arm_effect: Adds a constant effect of assignment, which relaxes the exclusion restriction.
        variance: A formula in baseline covariates for the log variance of H, to weight by.
        start: Starting values by name for the parameters of a function, or a dict of them by arm.
        stacked: Count the estimation of the first stage and of the variance weights in the
            sandwich. It adds nothing in large samples if the model is right.
    """

    _result: ClassVar[type[Fit]] = TwoActiveFit

    exposure: Any = None
    covariates: str = "1"
    full_compliance: Any = None
    contamination: bool = False
    arm_effect: bool = False
    variance: str | None = None
    start: Mapping[Any, Any] | None = None
    stacked: bool = False

    def __post_init__(self) -> None:
        for name in ("contamination", "arm_effect", "stacked"):
            one_of(name, getattr(self, name), (False, True))
        if self.contamination and not isinstance(self.exposure, Mapping):
            raise SpecificationError(
                "contamination=True needs the exposure to each arm's treatment apart, as in "
                "exposure={'A': 'dose_a', 'B': 'dose_b'}."
            )

    def _by_arm(self) -> bool:
        return False

    def _fit(self, data: Any, devices: Devices) -> TwoActiveFit:
        fit = super()._fit(data, devices)
        fit.warnings += tuple(fit._identification_warnings())
        return fit

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        other = self._other_arm(cohort)
        follow_up = self._loss_process.by_arm(cohort).among_everyone(cohort, setup)
        rows = cohort.in_period(0, cohort.seen)
        baseline = self._baseline_columns(cohort, self.covariates, "covariates")
        encoder, (covariates,) = cohort.matrices(
            self.covariates, [(rows, None)], "covariates", past=True
        )
        if covariates.names[:1] != ("Intercept",):
            raise SpecificationError(f"covariates={self.covariates!r} must keep its intercept.")
        columns = np.concatenate([covariates.columns, covariates.columns * other[cohort.seen]])
        whitening = cohort.whitening(columns, centre=np.arange(len(columns)) > 0)
        instruments = np.zeros((whitening.kept.sum(), len(other)))
        instruments[:, cohort.seen] = whitening.apply(columns)[whitening.kept]
        layout = Layout(encoder, whitening, cohort.count(cohort.seen), other)
        setup.warnings += self._unequal_allocation(cohort, layout, instruments)

        effects = self._effects(cohort, setup, other, baseline)
        self._require_enough(cohort, layout, len(setup.labels))
        setup.labels.append(Label("difference"))
        setup.extras["layout"] = layout
        self._describe(setup, len(setup.labels) == 1)
        variance = None
        if self.variance is not None:
            self._baseline_columns(cohort, self.variance, "variance")
            matrix = cohort.matrix(self.variance, rows, "variance", past=True)
            variance = dataclasses.replace(matrix, rows=rows[:, :1]).design()
            setup.models["variance"] = f"log-linear, {self.variance}"
        return TwoActiveModel(
            follow_up=follow_up,
            effects=tuple(effects),
            instruments=instruments,
            covariates=layout.covariates,
            spread=cohort.moments(cohort.outcome[cohort.seen])[1],
            variance=variance,
            stacked=self.stacked,
        )

    @staticmethod
    def _other_arm(cohort: Cohort) -> np.ndarray:
        """Who is in the arm that is not the control."""
        subjects = cohort.subjects
        other = subjects.in_other_arm("TwoActiveSMM", cohort.roles.arm)
        for code, arm in enumerate(subjects.arms):
            inside = subjects.arm[cohort.members] == code
            subjects.of_arm(arm)
            if cohort.count(inside & cohort.seen) < 2:
                raise DataError(
                    f"Fewer than two subjects in arm {show(arm)!r} have a value of the outcome "
                    f"{cohort.roles.outcome!r} (see {cohort.where(inside & ~cohort.seen)})."
                )
        return other[cohort.members]

    @staticmethod
    def _baseline_columns(cohort: Cohort, text: Any, model: str) -> set[str]:
        used, roles = cohort.parse(text, model).expression.columns(), cohort.roles
        for name in used & {roles.arm, roles.outcome if len(cohort.periods) == 1 else None}:
            raise SpecificationError(
                f"{model}= may use only what precedes randomisation, so it cannot use {name!r}."
            )
        return used | ({roles.time} if roles.time else set())

    def _effects(
        self, cohort: Cohort, setup: Setup, other: np.ndarray, baseline: set[str]
    ) -> list[Effect]:
        arms, control = cohort.subjects.arms, cohort.subjects.control
        exposure = self.exposure
        if exposure is None:
            if cohort.roles.exposure is None:
                raise SpecificationError(
                    "TwoActiveSMM needs exposure=, a formula for how much treatment was taken."
                )
            name = quoted(cohort.roles.exposure)
            exposure = name if len(cohort.periods) == 1 else f"cum({name})"
        if isinstance(exposure, Mapping) and set(map(show, exposure)) != set(map(show, arms)):
            raise SpecificationError(
                f"exposure names {list(exposure)}, but it needs one entry for each arm: "
                f"{', '.join(map(show, arms))}. Use None for an arm with no effect."
            )
        effects: list[Effect] = []
        for arm in arms:
            model, first = for_arm("exposure", exposure, arm, arms, None), len(effects)
            assigned = (other != (arm == control)) & cohort.seen
            acts = cohort.seen if self.contamination else assigned
            full = for_arm("full_compliance", self.full_compliance, arm, arms, None)
            builder = Exposure(cohort, setup, arm, assigned, acts, baseline, full)
            if self.arm_effect and arm != control:
                constant = {"columns": other[None] * 1.0, "full": np.ones((1, len(other)))}
                effects.append(
                    LinearEffect(start=np.zeros(1), sign=1.0, terms=("Intercept",), **constant)
                )
            if callable(model):
                start = for_arm("start", self.start or {}, arm, arms, {})
                effects.append(builder.from_function(model, start))
            elif model is not None:
                effects.append(builder.from_formula(model))
            setup.labels += [Label("psi", t, arm) for e in effects[first:] for t in e.terms]
            setup.models[f"exposure in {show(arm)}"] = str(getattr(model, "__name__", model))
        if self.start is not None and all(isinstance(e, LinearEffect) for e in effects):
            raise SpecificationError("start= applies only to an exposure that is a function.")
        summaries = setup.extras.pop("summaries", set())
        for arm in arms:
            full = for_arm("full_compliance", self.full_compliance, arm, arms, None)
            for key in full.keys() - summaries if isinstance(full, Mapping) else ():
                raise SpecificationError(
                    f"full_compliance names {key!r}, which is neither an arm nor an exposure "
                    f"summary. {nearest(key, summaries)}"
                )
        return effects

    def _unequal_allocation(
        self, cohort: Cohort, layout: Layout, instruments: np.ndarray
    ) -> list[ModelWarning]:
        """R X is a valid instrument only if E[R | X] X lies in the span of X."""
        terms, columns = layout.encoder.formula.terms, instruments[1 : layout.covariates]
        if len(terms) < 3 or any(len(term.factors) > 1 for term in terms):
            return []
        if cohort.any(~cohort.seen):  # loss can unbalance the arms, and its weights undo that
            return []
        share = cohort.count(layout.other) / layout.subjects
        scores = cohort.total(columns @ layout.other)
        statistic = scores @ scores / (layout.subjects * share * (1 - share))
        if Test("", statistic, len(columns)).p_value > 1e-5:
            return []
        return [
            ModelWarning(
                f"The covariates {self.covariates!r} predict the arm. If allocation differs by "
                "stratum, cross the strata with the other covariates, as in 'stratum * x'; "
                "otherwise the estimates can be biased."
            )
        ]

    def _require_enough(self, cohort: Cohort, layout: Layout, parameters: int) -> None:
        if parameters > layout.instruments:
            raise IdentificationError(
                f"The exposure model's {parameters} parameters are not identified: randomisation "
                f"and covariates={self.covariates!r} give only {layout.instruments} equation(s). "
                "Add baseline covariates that predict exposure differently in the two arms, or use "
                "fewer exposure terms. " + _ONE_CONTRAST
            )
        if layout.subjects <= layout.covariates + layout.instruments:
            raise IdentificationError(
                f"Only {layout.subjects} subjects have the outcome {cohort.roles.outcome!r}, so "
                f"covariates={self.covariates!r} fits each arm perfectly. Use fewer covariates."
            )

    def _describe(self, setup: Setup, null: bool) -> None:
        setup.models["covariates"] = self.covariates
        beyond = "a constant and " * self.arm_effect
        setup.assumptions += [
            f"The arm is randomised, and affects the outcome only through {beyond}the exposures.",
            "The exposure model gives the mean effect, and the covariates modify the effect only "
            "as it says.",
        ]
        if self.contamination:
            setup.assumptions.append("Each treatment has the same effect in both arms.")
        if null:
            setup.notes.append("This is the null model: `difference` is 0 by assumption.")
        remedy = (
            "The expected exposures given the covariates are proportional, or nearly so. Add "
            "baseline covariates that predict exposure differently in the two arms. "
        )
        for name in ("exposure", "unweighted exposure"):
            setup.remedies[name] = remedy + _ONE_CONTRAST
            setup.remedies[f"non-linear {name}"] = (
                "Give start= values at which every parameter matters, or use fewer parameters."
            )


_ONE_CONTRAST = (
    "If E[exposure in B | X] = k E[exposure in A | X], only psi_A - k psi_B can be estimated: it "
    "is the psi of exposure={'A': ..., 'B': None} with stacked=True."
)
