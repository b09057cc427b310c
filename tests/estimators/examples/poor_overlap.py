"""Overlap weights, trimming and truncation."""

import dataclasses

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless
from tests.estimators.examples.means_and_risks import fixed_regime
from validation.cases.poor_overlap import poor_overlap_study

REGIMES = {"never": 0, "always": 1}
MEASURED = poor_overlap_study(400, strength=1.2)
EVENTS = poor_overlap_study(400, strength=1.2, length=3)
ONE_ARM = {"further arm": "Arms would each have a population of their own, so they are refused."}
RISKS = {"labels": {"risk": unitless, "difference": unitless}, "better": "lower"}


def example(estimator, variant, study=MEASURED, **expected):
    return Example(
        estimator=dataclasses.replace(estimator, regime=REGIMES, propensity="x"),
        study=study,
        informative=lambda frame: frame["a"] == 0,
        with_function=lambda value: {"regime": {"never": 0, **fixed_regime(value)}},
        inapplicable=ONE_ARM if estimator.truncate is None else {},
        slow=True,
        variant=variant,
        **expected,
    )


EXAMPLES = [
    example(jc.IPW(population="overlap"), "overlap"),
    example(jc.IPW(trim=0.1, censoring="x"), "trimmed risk", EVENTS, **RISKS),
    example(jc.DoublyRobust(outcome="x", trim=0.1), "trimmed"),
    example(jc.IPW(truncate=0.95), "truncated"),
]
