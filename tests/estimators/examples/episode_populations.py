"""Populations and grace periods on start-stop rows."""

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless
from tests.estimators.examples.means_and_risks import fixed_regime
from tests.estimators.examples.poor_overlap import ONE_ARM
from tests.estimators.examples.recurrent import TIED
from validation.cases.episode_populations import waiting_cohort


def example(variant, study, keywords_in, inapplicable, **keywords):
    def in_units(units):
        return {"horizon": units.time(240)} | keywords_in(units.time.factor)

    given = {"regime": {"never": 0, "always": 1}, "propensity": "x", "horizon": 240}
    return Example(
        estimator=jc.IPW(**given | keywords | keywords_in(1)),
        variant=f"on Episodes {variant}",
        study=study,
        labels={"risk": unitless, "difference": unitless},
        better="lower",
        keywords_in=in_units,
        informative=lambda frame: frame["a"] == 1,
        with_function=fixed_regime,
        inapplicable=inapplicable,
        slow=True,
    )


def grace(unit):
    return {"regime": {"never": 0, "grace": jc.GracePeriod(time=90 * unit, last=45 * unit)}}


AT_ANY_MOMENT = {
    "split rows": "Treatment starts at any moment, so no rows are decisions.",
    "weights": TIED,
    "duplicates": TIED,
}
AT_ENTRY = waiting_cohort(300, later=False, loss=False)
EXAMPLES = [
    example("among the treated", AT_ENTRY, lambda _: {}, ONE_ARM, among="a == 1"),
    example(
        "tilted", AT_ENTRY, lambda _: {}, ONE_ARM, population="overlap", trim=0.1, truncate=0.95
    ),
    example(
        "with a grace period",
        waiting_cohort(300, loss=False),
        grace,
        AT_ANY_MOMENT,
        propensity="x + ill",
    ),
]
