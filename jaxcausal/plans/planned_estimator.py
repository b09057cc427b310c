"""One estimator of a plan: the methods to call on its fit, and the result that each is of."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxcausal.estimators.base import Estimator
from jaxcausal.plans import values
from jaxcausal.reports.criterion import Criterion
from jaxcausal.reports.readings import Measure, Reading, ratio_in
from jaxcausal.results.fit import Fit

# A decision may be of a derived result. Text in place of its table is the argument named here.
DECISIONS = {"multiplicity": "method", "subgroups": "by"}
ARM_TESTS = ("logrank", "mantel_haenszel")
# Methods of a fit whose results a report shows as text.
PRINTED = (
    *("confidence_set", "test", "goodness_of_fit", "overidentification_test", "identification"),
    *("instrument_strength", "hazard_ratio", "quantile", "cdf"),
    *("confounding_bounds", "e_value"),
)
TESTS = (*DECISIONS, *ARM_TESTS, *PRINTED)
LABELS = ("parameter", "parameters")  # the keys whose values name estimates
POWER_DECISION = ("decision", "margin", "parameter", "multiplicity", "alpha", "better")


class PlannedSensitivity(NamedTuple):
    options: dict[str, Any]
    tipping: dict[str, Any]  # how to find the tipping point, and how to show it
    reading: Reading


class PlannedTest(NamedTuple):
    """A call of one of the `TESTS`, or of `power`."""

    method: str
    options: dict[str, Any]
    reading: Reading  # as its table states it

    @property
    def labels(self) -> list[str]:
        """The estimates that it names."""
        return [label for _, label in values.strings([self.options.get(key) for key in LABELS])]


@dataclasses.dataclass(frozen=True)
class PlannedEstimator:
    """One estimator, and the arguments of each method that is called on its fit."""

    name: str
    kind: type[Estimator]
    arguments: dict[str, Any]  # as the plan writes them
    adjusted: str | None
    errors: str | None  # one of `ERRORS`, if not the fit's own
    bootstrap: dict[str, Any] | None
    sensitivity: list[PlannedSensitivity]
    robustness: dict[str, Any] | None
    posterior: dict[str, Any] | None
    posterior_of: Reading
    readings: list[Reading]
    curve: bool | None  # by default, for risks alone
    priors: list[str]
    tests: list[PlannedTest]
    power: PlannedTest | None
    baseline_table: list[str] | bool  # its columns, or whether to have the usual ones

    @property
    def place(self) -> str:
        return place_of(self.name)

    @property
    def all_readings(self) -> list[Reading]:
        """Those of the tests, the sensitivity analyses and the posterior too."""
        others = [self.posterior_of, *(x.reading for x in self.sensitivity)]
        others += [x.reading for x in self.tests]
        return [x for x in dict.fromkeys([*self.readings, *others]) if x != Reading()]

    @property
    def strings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """Every text that the estimator or a method of its fit is given, with its keys."""
        given = [self.arguments, {"adjusted": self.adjusted}]
        given += [{x.method: x.options} for x in self.tests]
        given += [{str(x.measure): dict(x.options)} for x in self.all_readings]
        return values.strings(given)

    def prepared(self, fit: Fit) -> Fit:
        """With the adjustment and the standard errors that its table asks for."""
        fit = fit if self.adjusted is None else fit.adjusted(self.adjusted)
        return fit if self.errors is None else getattr(fit, self.errors)()

    def own(self, measure: Measure) -> Reading | None:
        """Its reading by this measure at the horizon, if its table asks for that."""
        return next((x for x in self.readings if (x.measure, x.span) == (measure, Reading())), None)

    def fit_for(self, label: str | None, stated: Reading) -> Reading:
        """The fit in which a label is to be found, within what a table has `stated`."""
        if stated.measure is not None or (ratio := ratio_in(label)) is None:
            return stated
        options = (self.own(ratio) or Reading()).options
        return dataclasses.replace(stated, measure=ratio, options=options)

    def result_for(self, label: str | None, stated: Reading) -> Reading:
        """The same, unless its table asks for score limits of that label."""
        scored, kind = self.own("miettinen_nurminen"), (label or "difference").partition("[")[0]
        if scored is not None and stated == Reading() and scored.gives == kind:
            return scored
        return self.fit_for(label, stated)

    def gives(self, label: str | None) -> bool:
        """False for a ratio that its table does not ask for."""
        ratio = ratio_in(label)
        return ratio is None or any(x.gives == ratio for x in self.readings)

    def decided_on(self, test: PlannedTest, preferred: str | None) -> Reading:
        """The result that a test is of. For a decision it is by default what the plan compares."""
        if test.method not in DECISIONS:
            return Reading()
        inherits = test.reading == Reading() and self.gives(preferred)
        label = next(iter(test.labels), preferred if inherits else None)
        find = self.fit_for if test.method == "subgroups" else self.result_for
        return find(label, test.reading)

    def judged_on(self, criterion: Criterion) -> Reading | None:
        """The result to which a margin applies, or None if this estimator does not give it."""
        has_span = all(hasattr(self.kind._traits.result, x) for x in criterion.span.methods)
        if not (has_span and self.gives(criterion.parameter)):
            return None
        return self.result_for(criterion.parameter, criterion.span)


def place_of(name: str) -> str:
    return f"[estimators.{name if name.isidentifier() else repr(name)}]"
