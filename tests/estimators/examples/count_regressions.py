"""The regressions for a count: the iterated ones, and the negative binomial."""

import dataclasses

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless

TRIAL = jc.simulate.exacerbation_trial(200, periods=3, loss=0.15, death=0.15)
ADMISSIONS = jc.simulate.admissions_trial(100)
NO_VISITS = "Episodes.from_visits has no times of events between the visits."
WEIGHTS = {"propensity": "x + lag(y)", "censoring": "x"}
# Those who are lost have no row in that period, so their last counts are seen.
RAGGED = dataclasses.replace(TRIAL, frame=TRIAL.frame.dropna(subset="y").reset_index(drop=True))


def per_time(value, units):
    return value / units.time.factor


def iterated(estimator, study):
    return Example(
        estimator=estimator,
        study=study,
        labels={"count": unitless, "difference": unitless},
        better="lower",
        informative=lambda frame: frame["a"] == 0,
        inapplicable={"function": "Another example of this estimator has a function."},
        slow=True,
        variant="iterated count",
    )


def rates(study, covariate, variant, inapplicable):
    return Example(
        estimator=jc.NegativeBinomial(covariates=f"baseline({covariate})"),
        study=study,
        labels={"rate": per_time, "difference": per_time},
        better="lower",
        covariates=(covariate,),
        informative=lambda frame: frame["arm"] == "new",
        inapplicable={
            "function": "It takes no function.",
            "further arm": "All arms share the slopes and the dispersion.",
            **inapplicable,
        },
        slow=True,
        variant=variant,
    )


EXAMPLES = [
    iterated(jc.ICE(outcome="x + lag(y)", censoring="x"), RAGGED),
    iterated(jc.DoublyRobust(outcome="x", **WEIGHTS), TRIAL),
    iterated(jc.TMLE(outcome="x", **WEIGHTS), RAGGED),
    rates(TRIAL, "x", "by period", {}),
    rates(ADMISSIONS, "severe", "of events that recur", {"other visits": NO_VISITS}),
]
