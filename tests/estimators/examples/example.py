"""What an example states, and how its estimates change with the units."""

import dataclasses
from collections.abc import Callable, Mapping

import pandas as pd

from jaxcausal.estimators.base import Estimator
from jaxcausal.simulate import Study


@dataclasses.dataclass(frozen=True)
class Scale:
    """A change of units and of origin."""

    factor: float = 1.0
    origin: float = 0.0

    def __call__(self, values):
        return self.factor * values + self.origin


@dataclasses.dataclass(frozen=True)
class Units:
    outcome: Scale = dataclasses.field(default_factory=Scale)
    time: Scale = dataclasses.field(default_factory=Scale)
    covariate: Scale = dataclasses.field(default_factory=Scale)


# What an estimate becomes in other units.


def outcome_level(value, units):
    return units.outcome(value)


def outcome_change(value, units):
    return value * units.outcome.factor


def change_per_time(value, units):
    return value * units.outcome.factor / units.time.factor


def change_per_covariate(value, units):
    return value * units.outcome.factor / units.covariate.factor


def covariate_level(value, units):
    return units.covariate(value)


def unitless(value, units):
    return value


MEANS = {"mean": outcome_level, "difference": outcome_change, "psi": outcome_change}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Example:
    """An estimator, a study that it fits with no warning, and what to expect of the fit.

    Attributes:
        labels: For each label, or the start of one, what it becomes in other units.
        better: The direction in which the last label is a benefit.
        covariates: The columns whose units the estimator must not depend on.
        times: The columns that hold a time, other than those with a role.
        keywords_in: The keywords that must be restated when the units change.
        informative: Marks the rows of the subjects without whom there is no estimate.
        with_function: Given value(), keywords with a function that calls it. The estimates must
            differ between a value of 0 and of 1.
        inapplicable: The reason for each check that has no meaning here, by the check's name.
        quick: The checks that need a further compiled program and still run by default.
        slow: None of its checks runs by default, since another example has the same estimator.
    """

    estimator: Estimator
    study: Study
    labels: Mapping[str, Callable] = dataclasses.field(default_factory=lambda: MEANS)
    better: str = "higher"
    covariates: tuple[str, ...] = ("x",)
    times: tuple[str, ...] = ()
    keywords_in: Callable[[Units], dict] = lambda units: {}
    informative: Callable[[pd.DataFrame], pd.Series]
    with_function: Callable[[Callable[[], float]], dict] | None = None
    inapplicable: Mapping[str, str] = dataclasses.field(default_factory=dict)
    quick: tuple[str, ...] = ()
    slow: bool = False
    variant: str = ""  # tells apart the examples of one estimator

    @property
    def name(self):
        return f"{type(self.estimator).__name__} {self.variant}".strip()

    def _repr_pretty_(self, printer, cycle):  # as Hypothesis shows it
        printer.text(self.name)
