"""The examples of events that recur, on start-stop rows."""

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless

EARLIER = "np.minimum(cum(lag(event)), 2)"
TIED = "Copies are tied, which Efron's method tells from a weight."
ADMISSIONS = jc.simulate.admissions_trial(100)


def example(estimator, inapplicable):
    return Example(
        estimator=estimator,
        variant="of events that recur",
        study=ADMISSIONS,
        labels={"count": unitless, "difference": unitless},
        better="lower",
        covariates=("severe",),
        keywords_in=lambda units: {"horizon": units.time(2)},
        informative=lambda frame: frame["arm"] == "placebo",
        inapplicable={
            "function": "Another example of this estimator has a function.",
            "other visits": "Episodes.from_visits has no times of events between the visits.",
            **inapplicable,
        },
        slow=True,
    )


EXAMPLES = [
    example(jc.ITT(horizon=2), {}),
    example(
        jc.IPCW(regime="assigned", propensity=f"severe + {EARLIER}", censoring="1", horizon=2),
        {
            "split rows": "Treatment stops at any moment, so no rows are decisions.",
            "weights": TIED,
            "duplicates": TIED,
        },
    ),
]
