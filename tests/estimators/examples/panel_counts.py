"""The weighted estimators of a mean count on a Panel."""

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless
from tests.estimators.examples.means_and_risks import selection_for_loss

TRIAL = jc.simulate.exacerbation_trial(200, periods=3, loss=0.15, death=0.15)
WEIGHTS = {"propensity": "x + lag(y)", "censoring": "x"}


def example(estimator, informative):
    return Example(
        estimator=estimator,
        study=TRIAL,
        labels={"count": unitless, "difference": unitless},
        better="lower",
        informative=informative,
        with_function=selection_for_loss(2),
        slow=True,
        variant="count",
    )


def on_protocol(frame):
    return frame["a"] == 0


EXAMPLES = [
    example(jc.ITT(censoring="x"), lambda frame: frame["y"].notna()),
    example(jc.PerProtocol(regime=0, censoring="x"), on_protocol),
    example(jc.IPCW(**WEIGHTS), on_protocol),
    example(jc.IPW(regime=0, **WEIGHTS), on_protocol),
]
