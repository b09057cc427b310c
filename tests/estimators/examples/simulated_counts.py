"""The g-formula for a mean count."""

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless
from tests.estimators.examples.means_and_risks import fixed_regime

EXAMPLES = [
    Example(  # nothing is drawn, since Monte Carlo error would differ between the variants
        estimator=jc.GFormula(outcome="baseline(x) + a", competing="baseline(x)"),
        study=jc.simulate.exacerbation_trial(200, periods=3, loss=0.15, death=0.15),
        labels={"count": unitless, "difference": unitless},
        better="lower",
        informative=lambda frame: frame["a"] == 0,
        with_function=fixed_regime,
        slow=True,
        variant="count",
    )
]
