"""Negative binomial regression of each subject's number of events, with their time at risk."""

from __future__ import annotations

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.baseline_terms import BaselineTerms
from jaxcausal.estimators.traits import Traits
from jaxcausal.estimators.trials import subject_counts
from jaxcausal.estimators.trials.negative_binomial_fit import NegativeBinomialFit, StandardisedRates
from jaxcausal.estimators.trials.subject_counts import SubjectCounts
from jaxcausal.formulas.syntax import Formula, parse_column
from jaxcausal.outcomes.measured import Measured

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

    Args:
        covariates: A formula in baseline covariates.
        exposure: The time at risk of each row: a column, or an expression such as "days / 365.25".
            By default it is 1 for each subject.

    Example:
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

    @builds(Measured)
    def _of_totals(self, outcome: Measured, cohort: Cohort, setup: Setup) -> StandardisedRates:
        return self._rates(cohort, setup, subject_counts.of_totals(cohort, self.exposure))

    def _rates(
        self, cohort: Cohort | Histories, setup: Setup, counts: SubjectCounts
    ) -> StandardisedRates:
        formula = cohort.parse(self.covariates, "covariates", past=False)
        self._refuse_exposure_in(formula, cohort)
        terms = BaselineTerms.of(cohort, setup, [formula])
        _count_events(cohort, setup, counts)
        setup.targets.labels += [Label("rate", arm=arm) for arm in cohort.subjects.arms]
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
        account.notes.append(f"A rate is per unit of exposure, which is {counts.described}.")
        return StandardisedRates(
            regression=terms.regression(cohort, counts.seen, "log"),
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


def _count_events(cohort: Cohort | Histories, setup: Setup, counts: SubjectCounts) -> None:
    """Tell each arm's events, and refuse an arm that has none."""
    subjects = cohort.subjects
    for code, arm in enumerate(subjects.arms):
        own = subjects.arm[cohort.members] == code
        events = int(cohort.total(counts.events[own].sum()))
        if not events:
            place = "" if arm is None else f" in arm {show(arm)!r}"
            raise IdentificationError(
                f"Nobody{place} has an event, so the log of that rate has no estimate, and no "
                "interval. Compare the shares who have any event: give the data one row for each "
                "subject, with an outcome= of 0s and 1s, and use jc.ITT."
            )
        setup.account.counts["events" if arm is None else f"events [{show(arm)}]"] = events
    if unseen := cohort.count(~counts.seen):
        setup.account.counts["subjects with no count"] = unseen
        setup.account.assumptions.append(
            "Those with no count have the rate of others with the same arm and covariates."
        )
