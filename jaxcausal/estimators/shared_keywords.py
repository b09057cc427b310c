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
    regime: The treatment that everyone is to have. Give a level, a list with one level for each
        period, a function from the data frame to levels, a `RandomRegime`, a `MixedRegime`, a
        `GracePeriod` or a `ModifiedRegime`. A dict whose keys are exactly the arms gives each arm
        its own regime. Any other dict names regimes to compare, and each of those may be a dict by
        arm. Where the data have several treatments, give a dict with a rule for each, a tuple of
        their levels, or a function that returns all their columns.
    among: A condition on the first period, such as "age > 65", or "a == 1" for the treated. The
        estimates are for those subjects, and the models are still fitted on everyone.
    population: "overlap" gives the estimate for those who might have had any of the treatments at
        entry. Each subject then counts for 1 / sum_k (1 / e_k), where e_k are their first
        propensities. For two treatments that is e (1 - e) (Li, Morgan and Zaslavsky 2018).
    trim: Gives the estimate for those whose first propensities are all from `trim` to 1 - `trim`.
        No model is fitted again. The bootstrap trims each resample afresh.
    structural: A formula in baseline covariates and the arm, read from each subject's first row.
        The fit then reports a regression of the measured outcome under the regime, in place of one
        mean. A positive `beta` means a higher mean. If the formula names the arm, one regression
        spans the arms, with the control as its reference.
    structural_link: The link of that regression, which is "identity" by default, "log" or "logit".
        For an outcome with two values you must state it, unless the formula is saturated.
    sweep: True adds the terms of `outcome` from every earlier period, which gives the extended
        sweep estimator of Robins (1998). Its running time grows with the square of the number of
        periods.
    horizon: The time at which the estimates are reported. For a measured outcome it is by default
        the last visit. For a risk or a count it is the last time at which every arm and regime has
        10 subjects at risk, or half of a group of under 20. A period's result includes that period.
    effect: With competing events, "total" gives the cumulative incidence, and "direct" the risk had
        they been prevented. Under "total" a competing event ends a count.
    competing: For the direct effect, a formula for the log odds of escaping the competing event in
        a period. By default it has the terms of `censoring`.
    eta: The size of hidden confounding. In each period, it is how much higher the outcome under the
        regime would be in the treated than in the untreated with the same past. For an event it is
        a log ratio of risks, and for a count a log ratio of the mean numbers of events from that
        period on.
    bias: A formula in that past. Each of its terms has its own `eta`, so that the hidden
        confounding can differ between subjects.
    censoring: A formula for the log odds of staying in follow-up after a row, so a positive
        coefficient means less loss. On Episodes with losses at any time it is a Cox model of loss,
        and the sign is reversed. "1" states that loss is unrelated to prognosis.
    phi3: Adds phi3 times the outcome to those log odds, for loss that is not at random. If it is
        positive, those who were lost had lower outcomes than similar subjects who stayed. For a
        count, that outcome is the subject's total by the horizon.
    censoring_selection: A formula whose terms multiply the outcome in those log odds, each with its
        own `phi3`. It may instead be a function q(y, row) that gives the terms.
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
