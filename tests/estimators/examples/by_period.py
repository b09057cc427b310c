"""The structural models of repeated outcomes, and of counts."""

import dataclasses

import jaxcausal as jc
from tests.estimators.examples.example import Example, outcome_change, outcome_level, unitless
from tests.estimators.examples.means_and_risks import mean_blip, selection_for_loss, treated

SYMPTOMS = jc.simulate.symptom_study(400, periods=3, loss=0.15, missed=0.1)
# With no trend, the model needs no terms whose labels hold the times.
LEVEL = dataclasses.replace(SYMPTOMS, frame=SYMPTOMS.frame.eval("y = y - time / 2"))
ONE_OUTCOME = {"to_panel": "Episodes have only a final outcome."}
MODELS = {"propensity": "x + lag(a)", "censoring": "x", "repeated": True}

EXAMPLES = [
    Example(
        estimator=jc.MSM(structural="a + lag(a)", numerator="lag(a)", **MODELS),
        variant="repeated",
        study=LEVEL,
        labels={
            "beta[Intercept]": outcome_level,
            **dict.fromkeys(("beta[a", "beta[lag"), outcome_change),
        },
        better="lower",
        informative=treated,
        with_function=selection_for_loss(10),
        inapplicable=ONE_OUTCOME,
        slow=True,
    ),
    Example(
        estimator=jc.SNMM(blip="C(elapsed)", outcome="x", **MODELS),
        variant="repeated",
        study=SYMPTOMS,
        better="lower",
        informative=treated,
        with_function=mean_blip,
        inapplicable=ONE_OUTCOME,
        slow=True,
    ),
    Example(
        estimator=jc.MSM(structural="C(time) + a", propensity="x", numerator="1", censoring="x"),
        variant="count",
        study=jc.simulate.exacerbation_trial(300, periods=3, stopping=0.4),
        labels={"beta": unitless},
        better="lower",
        informative=treated,
        with_function=selection_for_loss(2),
        slow=True,
    ),
]
