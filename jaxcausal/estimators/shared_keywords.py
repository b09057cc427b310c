"""The keywords that many estimators have: what they mean, and the processes that they describe."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.declarations import Validator, keyword
from jaxcausal.keywords import SelectionFunction
from jaxcausal.outcomes.base import Outcome
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.weights.truncation import Truncation, truncation_quantiles

# `help()` shows these for any keyword that an estimator's own docstring does not describe.
MEANINGS = """
Args:
    regime: A level, one level per period, a function from the data frame to levels, a
        `RandomRegime`, a `MixedRegime`, a `GracePeriod`, a `ModifiedRegime`, a dict by arm, or
        a dict of named regimes to compare.
    among: A condition on the first period, such as "age > 65", or "a == 1" for the treated. The
        estimates are for those subjects, and the models are still fitted on everyone.
    structural: A formula in baseline covariates and the arm, for mu(beta, Z) in place of one
        mean. It is read off each subject's first row.
    structural_link: "identity", "log" or "logit". By default it is "identity". For an outcome
        with two values it is required, unless the structural model is saturated.
    horizon: The time of `params`, by default the last visit of a measured outcome. For a
        risk or a count it is the last time at which every arm and regime has 10 subjects at risk,
        or half of a group of under 20. A period's result includes that period.
    effect: With competing events, "total" gives the cumulative incidence, and "direct" the
        risk had they been prevented. Under "total" a competing event ends a count.
    competing: For the direct effect, a formula for the log odds of escaping the competing
        event in a period. By default it is `censoring`.
    eta: Hidden confounding: in each period, how much higher Y(d) is in the treated than in the
        untreated with the same past. For an event it is a log ratio of risks, and for a count
        one of the mean numbers of events from that period on.
    bias: A formula in that past, whose terms eta multiplies.
    censoring: A formula for the log odds of not being lost after a row (Robins 1998, (19)).
    phi3: Adds phi3 times the outcome to those log odds, for loss that is not ignorable. For a
        count, that outcome is the subject's total by the horizon.
    censoring_selection: A formula that multiplies the outcome there, or a function q(y, row).
"""


def for_episodes(validator: Validator | None = None) -> Any:
    """Declares a keyword that a Panel has no use for."""
    otherwise = "{name}= is for Episodes. With a Panel, leave it out."
    return keyword(validator=validator, only_for=(EventInTime, CountInTime), otherwise=otherwise)


def quantiles(name: str, value: Truncation) -> None:
    """Validates `truncate`."""
    truncation_quantiles(value)


def by_column(example: str) -> Callable[[str, object], dict[str, object]]:
    """Converts to a dict of the estimator's own. `example` is a value for the error to show."""

    def copied(name: str, value: object) -> dict[str, object]:
        if not isinstance(value, Mapping):
            raise SpecificationError(
                f"{name} must be a dict by column, such as {{'x': {example}}}, not {value!r}."
            )
        return dict(value)

    return copied


class WeightsForLoss(Protocol):
    """An estimator with a model of loss to follow-up."""

    @property
    def censoring(self) -> Any: ...
    @property
    def censoring_selection(self) -> SelectionFunction: ...


class WeightsForEvents(WeightsForLoss, Protocol):
    """One with a model of competing events too."""

    @property
    def competing(self) -> Any: ...


def loss_of(estimator: WeightsForLoss) -> LossProcess:
    return LossProcess(estimator.censoring, estimator.censoring_selection)


def events_of(estimator: WeightsForEvents, outcome: Outcome) -> EventProcess:
    """Whoever weights for treatment must say how subjects are lost, too."""
    weighted = hasattr(estimator, "propensity")
    loss, competing = loss_of(estimator), estimator.competing
    return EventProcess(loss, outcome.effect, competing, weighted, outcome.horizon)
