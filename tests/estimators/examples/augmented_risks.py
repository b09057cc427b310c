"""The example of a doubly robust risk in continuous time."""

import dataclasses

import jaxcausal as jc
from tests.estimators.examples.example import Example, unitless
from validation.cases.augmented_risks import new_users

TIED = "Copies are tied, which Efron's method tells from a weight."
NEW_USERS = new_users(200, competing=0.15)

EXAMPLES = [
    Example(
        estimator=jc.DoublyRobust(
            regime={"never": 0, "always": 1},
            propensity="x",
            outcome="a + x",
            censoring="a + x",
            horizon=1.5,
        ),
        variant="in continuous time",
        study=dataclasses.replace(
            NEW_USERS,
            frame=NEW_USERS.frame.assign(start=0.0),
            roles={**NEW_USERS.roles, "start": "start"},
        ),
        labels={"risk": unitless, "difference": unitless},
        better="lower",
        keywords_in=lambda units: {"horizon": units.time(1.5)},
        informative=lambda frame: frame["a"] == 1,
        inapplicable={
            "function": "Another example of this estimator has a function.",
            "weights": TIED,
            "duplicates": TIED,
        },
        slow=True,
    )
]
