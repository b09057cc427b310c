"""The keywords that mean and distribution models share, and the pieces built from them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.settings import is_estimated
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import (
    SpecificationError,
)
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.declarations import at_least, keyword
from jaxcausal.estimators.nested import instrument
from jaxcausal.estimators.nested.blips import (
    acting_periods,
    build_blip,
    describe_blip,
)
from jaxcausal.estimators.nested.cautions import few_treated, require_variation
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import BlipFunction, SelectionFunction, SensitivityValue
from jaxcausal.models.periods import from_first
from jaxcausal.processes.staying.panel import name_alpha3
from jaxcausal.processes.treatment.assignment import build_assignment
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.sensitivity_parameters import ALPHA3, ETA, PHI3


def _one_column(name: str, value: object) -> None:
    if not isinstance(value, str):
        raise SpecificationError(f"{name}={value!r} must name one column.")


class GEstimator(Estimator[Result]):
    """Keywords of `SNMM` and `SNDM`.

    Args:
        blip: A formula that multiplies the treatment, or a JAX function.
        propensity: A formula for the treatment given the past, which is logistic for two levels and
            linear for a dose. A positive coefficient means more treatment, and so in a study of
            compliance a greater chance of leaving. `Known` states a probability that the design
            fixed. With an `instrument` it models the instrument instead, and is "1" by default.
        coarse: True models the total effect of first leaving the protocol, whatever follows. Each
            subject then has at most one blip, whose terms are read on the row of that departure.
        latent: The number of final periods in which treatment comes too late to affect the outcome.
        start: A dict of starting values for the parameters of a blip function. By default they
            start at 0.
        instrument: A column or expression that is as good as randomised, and on which the estimate
            then relies in place of no unmeasured confounding. If it is the Panel's arm, the arms
            are fitted jointly, with the control coded 0. One that never changes within a subject is
            taken to be assigned once. One that changes is taken to be assigned anew in each period,
            and `propensity` must then hold all that it depends on, such as "lag(z) + lag(a)".
        risk_set: The periods that enter the equation. "until_departure" stops at a subject's first
            departure from treatment 0, and assumes nothing of later treatment (Robins 1998,
            assumption 3). "all" uses every period (assumption 9). "auto" takes "all" if there is an
            instrument or anyone returns to 0, unless the model is `coarse`. If a dose is never 0,
            everyone departs in the first period, so give "all" to use the later ones.
        propensity_on: When some subjects are lost, "completers" fits the propensity model on those
            who have an outcome, with weights. "all" fits it on everyone, without weights.
        alpha3: A sensitivity parameter, which adds alpha3 times Y(d), the outcome on protocol, to
            the log odds of staying on protocol. It is positive if subjects with a higher Y(d) are
            likelier to stay. In a mean model it multiplies the outcome with the blips removed,
            which equals Y(d) only on average. "estimate" solves for it too, which rests on the form
            of the model alone (Robins 1998, 9.2).
        selection: A formula whose terms multiply Y(d) there, each with its own alpha3, or a
            function q(y, row) that replaces Y(d).
    """

    blip: BlipFunction | None = "1"
    propensity: TreatmentFormula | None = None
    coarse: bool = False
    latent: int = keyword(0, validator=at_least(0))
    start: Mapping[Any, float] | None = None
    instrument: str | None = keyword(validator=_one_column)
    risk_set: Literal["auto", "until_departure", "all"] = "auto"
    propensity_on: Literal["completers", "all"] = "completers"
    alpha3: SensitivityValue | Literal["estimate"] | None = 0.0
    selection: SelectionFunction = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.propensity is None and self.instrument is None:
            raise SpecificationError(
                f"{type(self).__name__} needs propensity=, a formula for treatment given the past."
            )
        if self.coarse and self.risk_set == "all":
            raise SpecificationError(
                "A coarse model ends at the first departure, so risk_set cannot be 'all'."
            )

    def _spans_arms(self, data: Layout) -> bool:
        return self.instrument is not None and self.instrument == data._roles.arm

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        for part in parts if self.instrument is not None else ():
            found = instrument.review(part, str(self.instrument), subjects.sample)
            part.setup.account.warnings += found
        return parts

    def _nested_model(
        self, cohort: Cohort, setup: Setup, kind: str, scale: str | None = None
    ) -> NestedModel:
        """The blip, the risk set and the models of treatment and loss, for a mean model."""
        self._require_treatment(cohort)
        estimates = is_estimated(self, ALPHA3)
        selects = estimates or ALPHA3 in setup.active
        if self.instrument is not None and (selects or ETA in setup.active):
            raise SpecificationError(
                "alpha3 and eta relax an assumption that instrument= does not make."
            )
        loss = loss_of(self)
        if self.instrument is not None and self.instrument == cohort.roles.arm:
            loss = loss.by_arm(cohort)
        follow_up = loss.among_everyone(cohort, setup)
        seen = follow_up.seen[:, None] & cohort.present
        weighted = self.propensity_on == "completers"
        if not weighted and (selects or PHI3 in setup.active) and follow_up.model is not None:
            raise SpecificationError("alpha3 and phi3 need propensity_on='completers'.")
        risk = self._risk_set(cohort, setup, seen if weighted else cohort.present)
        acts = acting_periods(cohort, self.latent)
        dose = cohort.treatment((risk if self.coarse else True) & seen & acts)
        blip = build_blip(
            cohort, self.blip, dose, risk & seen & acts, kind=kind, scale=scale, start=self.start
        )
        setup.account.warnings += few_treated(cohort, blip, risk & seen & acts)
        if self.instrument is None:
            values = cohort.treatment(risk)
        else:
            values, risk = instrument.read(cohort, setup, self.instrument, risk & acts)
        assignment = build_assignment(
            cohort,
            setup,
            "1" if self.propensity is None else self.propensity,
            values,
            risk,
            instrument=self.instrument,
            weighted=weighted,
            selection=self.selection if selects else None,
        )
        setup.targets.labels += [Label("mean"), *(Label("psi", term) for term in blip.terms)]
        if selects:
            assert assignment.binary is not None and assignment.binary.selection is not None
            name_alpha3(setup, assignment.binary.selection.terms, estimates)
        if estimates:
            setup.account.remedies["blip"] = (
                "To estimate alpha3, g must differ from the selection function."
            )
        describe_blip(setup, self.blip, scale, coarse=self.coarse, latent=self.latent)
        self._describe(cohort, setup, selects)
        return NestedModel(
            follow_up=follow_up,
            blip=blip,
            assignment=assignment,
            risk=risk & seen,
            estimates_alpha3=estimates,
        )

    def _require_treatment(self, cohort: Cohort) -> None:
        if cohort.roles.exposure is None:
            raise SpecificationError(f"{type(self).__name__} needs a Panel with treatment=.")
        cohort.require_reference(doses=True)

    def _risk_set(self, cohort: Cohort, setup: Setup, rows: np.ndarray) -> np.ndarray:
        """The rows on which assignment is taken to be as good as random."""
        off = cohort.off_reference
        before = ~from_first(off, skip=1)
        setup.account.counts["ever off the reference"] = cohort.count(off & before)
        returns = cohort.any(~before & (cohort.coded == 0))
        choice = self.risk_set
        if choice == "auto":
            everything = not self.coarse and (returns or self.instrument is not None)
            choice = "all" if everything else "until_departure"
        if len(cohort.periods) > 1:
            assumption = "assumption 9" if choice == "all" else "assumption 3"
            setup.account.notes.append(f"Risk set: {choice} ({assumption} of Robins 1998).")
        if choice == "all" and not returns and len(cohort.levels) <= 2 and self.instrument is None:
            return rows & before  # the treatment never stops, so later rows carry no information
        return rows if choice == "all" else rows & before

    def _describe(self, cohort: Cohort, setup: Setup, selects: bool) -> None:
        if self.instrument is not None:
            setup.account.assumptions.append(
                f"The instrument {self.instrument} is as good as randomised given the past, and "
                "affects the outcome only through the treatment."
            )
        else:
            given = [name for name in (ALPHA3, ETA) if name in setup.active]
            said = " and ".join(given or [ALPHA3] * selects)
            extent = f"only as {said} says" if said else "only through the measured past"
            setup.account.assumptions.append(f"Treatment depends on prognosis {extent}.")
        if 0 not in cohort.levels:
            setup.account.notes.append(
                "Nobody has treatment 0, so `mean` extrapolates the blip to it."
            )

        column = self.instrument or cohort.roles.exposure
        setup.checks.of_solution.append(functools.partial(require_variation, cohort, column))
        setup.account.remedies.setdefault(
            "blip",
            "Use fewer blip terms, and check that the propensity model does not determine "
            f"{self.instrument or cohort.roles.exposure!r}.",
        )
