"""Negative binomial regression of each subject's number of events, with their time at risk."""

from __future__ import annotations

import re

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.baseline_terms import BaselineTerms
from jaxcausal.estimators.traits import Traits
from jaxcausal.estimators.trials import subject_counts
from jaxcausal.estimators.trials.negative_binomial_fit import NegativeBinomialFit, StandardisedRates
from jaxcausal.estimators.trials.subject_counts import SubjectCounts
from jaxcausal.formulas.syntax import Formula, parse_column
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.wording import counted

STRATEGY = "Treatment policy: the effect of assignment, whatever treatment follows."
ASSUMPTIONS = (
    "A subject's rate is constant in time, and its log is linear in the arm and the covariates.",
    "Given those, the length of follow-up is unrelated to a subject's rate; or it depends only on "
    "their events so far, and the rates of similar subjects have a gamma law.",
)


class NegativeBinomial(Estimator[NegativeBinomialFit]):
    """Negative binomial regression of each subject's number of events, with their time at risk.

    The mean count is exposure * exp(z' beta), for the arm and the covariates z, and its variance is
    mean + dispersion * mean^2. Both are fitted by maximum likelihood. If the counts vary no more
    than Poisson counts do, the dispersion is 0, and the regression is Poisson's.

    An arm's rate is the average over all subjects of the events that are predicted in that arm, for
    one unit of exposure. `ratio()` gives the rate ratio. It is the exponential of the arm's
    coefficient, unless the covariates interact with the arm.

    It takes a Panel with one row for each subject, whose `outcome` is the count; a Panel with
    `count`; or Episodes with `recurrent=True`. A competing event ends the time at risk.

    Args:
        covariates: A formula in baseline covariates.
        exposure: The time at risk of each row: a column, or an expression such as "days / 365.25".
            It is added up over a subject's rows. By default it is the length of follow-up, or 1 for
            each subject of a Panel with `outcome`.

    Example:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"arm": ["placebo"] * 4 + ["drug"] * 4, "years": 2.0})
        >>> frame["attacks"] = [9, 1, 4, 2, 0, 5, 2, 1]
        >>> data = jc.Panel(frame, outcome="attacks", arm="arm", control="placebo")
        >>> fit = jc.NegativeBinomial(exposure="years").fit(data)
        >>> print(fit.ratio().params["ratio"].round(2))
        0.5
    """

    covariates: str = "1"
    exposure: str | None = None

    _traits = Traits(result=NegativeBinomialFit, spans_arms=True, several_treatments=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if re.search(r"\boffset\(", self.covariates) or re.match(
            r"(np\.)?log\(", self.exposure or ""
        ):
            raise SpecificationError(
                "Give the time at risk itself, as in exposure='years'. The model takes its log as "
                "the offset."
            )

    @builds(Measured)
    def _of_totals(self, outcome: Measured, cohort: Cohort, setup: Setup) -> StandardisedRates:
        return self._rates(cohort, setup, subject_counts.of_totals(cohort, self.exposure))

    @builds(CountByPeriod)
    def _of_periods(
        self, outcome: CountByPeriod, cohort: Cohort, setup: Setup
    ) -> StandardisedRates:
        timeline = outcome.timeline(cohort, cohort.present)
        return self._rates(
            cohort, setup, subject_counts.of_periods(cohort, timeline, self.exposure)
        )

    @builds(CountInTime)
    def _of_episodes(
        self, outcome: CountInTime, cohort: Histories, setup: Setup
    ) -> StandardisedRates:
        return self._rates(cohort, setup, subject_counts.of_episodes(cohort, self.exposure))

    def _rates(
        self, cohort: Cohort | Histories, setup: Setup, counts: SubjectCounts
    ) -> StandardisedRates:
        formula = cohort.parse(self.covariates, "covariates", past=False)
        self._refuse_exposure_in(formula, cohort)
        terms = BaselineTerms.of(cohort, setup, [formula])
        _describe_arms(cohort, setup, counts)
        setup.targets.labels += [Label("rate", arm=arm) for arm in cohort.subjects.arms]
        setup.targets.outcome_spread = cohort.moments(counts.events[counts.seen])[1]
        setup.targets.outcome_values = None  # a rate is no proportion, even if no count exceeds 1
        account = setup.account
        account.strategy = STRATEGY
        account.assumptions += ASSUMPTIONS
        named = ["the arm"] * (cohort.roles.arm is not None) + [self.covariates]
        account.models["outcome"] = (
            f"negative binomial, {' and '.join(x for x in named if x != '1') or '1'}; averaged "
            "over all subjects"
        )
        account.terms["outcome"] = (*terms.names, "dispersion")
        account.remedies["outcome"] = "Use fewer terms in covariates=."
        return StandardisedRates(
            regression=terms.regression(cohort, counts.seen, "log"),
            arm=cohort.subjects.arm[cohort.members],
            events=counts.events,
            exposure=counts.exposure,
            unit=cohort.moments(counts.exposure[counts.seen])[0],
            units=terms.units,
        )

    def _refuse_exposure_in(self, formula: Formula, cohort: Cohort | Histories) -> None:
        if self.exposure is None:
            return
        read = parse_column(self.exposure, cohort.rows.names, "exposure").columns()
        if read and read <= formula.expression.columns():
            raise SpecificationError(
                f"covariates= reads {min(read)!r}, the exposure, which is not known at baseline. "
                "The model allows for it already, so leave it out of covariates=."
            )


def _describe_arms(cohort: Cohort | Histories, setup: Setup, counts: SubjectCounts) -> None:
    subjects, totals = cohort.subjects, []
    for code, arm in enumerate(subjects.arms):
        own = (subjects.arm[cohort.members] == code) & counts.seen
        place = "" if arm is None else f" in arm {show(arm)!r}"
        if cohort.count(own) < 2:
            raise DataError(
                f"Fewer than two subjects{place} have a count and some time at risk, so that rate "
                "has no standard error. Check the data, or leave that arm out."
            )
        events, exposure = (cohort.total(x[own].sum()) for x in (counts.events, counts.exposure))
        setup.targets.exposures[arm] = exposure / cohort.count(own)
        totals.append(f"{counted(int(events), 'event')} in {exposure:,.6g} units{place}")
    setup.account.notes.append(f"A rate is per unit of exposure, which is {counts.described}.")
    setup.account.notes.append(f"The data have {'; '.join(totals)}.")
    if unseen := cohort.count(~counts.seen):
        setup.account.counts["subjects with no count"] = unseen
        setup.account.assumptions.append(
            "Those with no count have the rate of others with the same arm and covariates."
        )
