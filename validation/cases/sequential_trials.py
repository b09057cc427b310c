"""Sequential trials, with the bands of their curves."""

from functools import partial

import jaxcausal as jc
from validation.case import Case
from validation.cases.risks import truth_of

registry = partial(jc.simulate.registry_cohort, loss=0.2)
saturated = {"outcome": "a * x * C(followup)", "censoring": "x"}
trials = partial(jc.SequentialTrials, eligible="(diagnosed == 1) & (lag(cum(a)) == 0)", **saturated)
per_protocol = partial(trials, estimand="per_protocol", propensity="x + lag(a)")


# Everyone enters the first trial, so its population has the risks of the two regimes.
with_competing_events = partial(jc.simulate.event_study, periods=4, loss=0.2, competing=0.15)


CASES = [
    Case(
        "SequentialTrials, per protocol",
        per_protocol(),
        partial(registry, periods=4, estimand="per_protocol"),
        4000,
        "difference",
        curve=truth_of("difference"),
    ),
    Case(
        "SequentialTrials, intention to treat",
        trials(),
        partial(registry, periods=4),
        4000,
        "difference",
        curve=truth_of("difference"),
    ),
    Case(
        "SequentialTrials, competing events, first trial's population",
        per_protocol(eligible="lag(cum(a)) == 0", among="time == 0"),
        with_competing_events,
        2000,
        "difference",
        curve=truth_of("difference"),
    ),
]
