"""The sensitivity parameters, each with all that is known of it.

A new one is defined here, listed in `PARAMETERS`, and taken by a model. Nothing else names it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Literal, NamedTuple, Self, TypeAlias

Assumption: TypeAlias = Literal["no hidden confounding", "ignorable loss", "a common effect"]


class Wording(NamedTuple):
    """Clauses that follow "if", in which {} is an amount such as "2 lower" or "1.5 times"."""

    mean: str = ""  # for a difference in a measured {outcome}
    ratio: str = ""  # where it cannot be told as that
    risk: str = ""
    counts: str = ""
    time: str = ""  # for the time to an event


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SensitivityParameter(str):
    """A departure from an assumption that the data cannot test. It equals its keyword.

    Attributes:
        relaxes: The assumption from which it departs.
        meaning: For a report's glossary.
        meaning_for_event: The same, if it differs where the outcome is an event.
        meaning_for_count: The same, where it is a count of events.
        violation: For a robustness statement.
        neutral: The value at which the assumption holds.
        concerns: Ends the sentence "It has no effect, since nobody ...".
        selects: What it makes depend on the outcome, if it is a log odds ratio for staying: on the
            protocol, or in follow-up. For a risk, that outcome is the event by the horizon, and
            for a count the number of events by then.
        scales_effect: Whether it makes psi the effect in the experimental arm alone.
        compares_treatments: Whether one value means the same under every regime, and so moves
            their difference.
        guide_formulas: The keywords whose formulas `sensitivity_guide` leaves a covariate out of.
        guide_drops_models: Whether that covariate's own model in `covariates=` goes too.
    """

    keyword: str
    _: dataclasses.KW_ONLY
    relaxes: Assumption
    meaning: str
    meaning_for_event: str | None = None
    meaning_for_count: str | None = None
    violation: Wording
    neutral: float = 0.0
    concerns: str = "leaves the protocol"
    selects: Literal["protocol", "follow-up"] | None = None
    scales_effect: bool = False
    compares_treatments: bool = False
    guide_formulas: tuple[str, ...] = ("propensity", "outcome", "covariates", "numerator")
    guide_drops_models: bool = True

    def __new__(cls, keyword: str, **_: object) -> Self:
        return super().__new__(cls, keyword)

    @property
    def selects_on_outcome(self) -> bool:
        return self.selects is not None

    @property
    def differs_by_regime(self) -> bool:
        """Whether one hidden confounder gives it opposite signs in two opposite regimes."""
        return self.selects == "protocol"

    def explained(self, *, for_event: bool, for_count: bool = False) -> str:
        if for_count and self.meaning_for_count:
            return self.meaning_for_count
        return (self.meaning_for_event if for_event else None) or self.meaning


ALPHA3 = SensitivityParameter(
    "alpha3",
    relaxes="no hidden confounding",
    meaning="the slope, in the on-protocol outcome, of the log odds of staying on protocol",
    meaning_for_event=(
        "the rise in the log odds of staying on protocol (or the fall in the log hazard of "
        "leaving), for subjects who would have the event on it by the time in question"
    ),
    meaning_for_count=(
        "the rise in the log odds of staying on protocol (or the fall in the log hazard of "
        "leaving), for each event that a subject would have on it by the time in question"
    ),
    violation=Wording(
        mean="{outcome} on protocol would have been {} in those who left it than in similar "
        "subjects who stayed",
        ratio="each standard deviation of {outcome} on protocol made the odds of staying on it {} "
        "as high",
        risk="the odds of staying on protocol were {} as high for those who would have the event",
        counts="each event that a subject would have on protocol made the odds of staying on it {} "
        "as high",
    ),
    selects="protocol",
)
PHI3 = SensitivityParameter(
    "phi3",
    relaxes="ignorable loss",
    meaning="the slope, in the outcome, of the log odds of staying in follow-up",
    meaning_for_event=(
        "the rise in the log odds of staying in follow-up (or the fall in the log hazard of "
        "loss), for subjects who have the event by the time in question"
    ),
    meaning_for_count=(
        "the rise in the log odds of staying in follow-up (or the fall in the log hazard of "
        "loss), for each event that a subject has by the time in question"
    ),
    violation=Wording(
        mean="{outcome} was {} in those who were lost than in similar subjects who stayed",
        ratio="each standard deviation of {outcome} made the odds of staying in follow-up {} as "
        "high",
        risk="the odds of staying in follow-up were {} as high for those who have the event",
        counts="each event that a subject has made the odds of staying in follow-up {} as high",
    ),
    concerns="is lost to follow-up",
    selects="follow-up",
    guide_formulas=("censoring",),
    guide_drops_models=False,
)
ETA = SensitivityParameter(
    "eta",
    relaxes="no hidden confounding",
    meaning=(
        "how much higher the treated would have ended, had they not been treated, than the "
        "untreated with the same past (in a study of compliance, the treated are those who are "
        "off protocol)"
    ),
    meaning_for_event=(
        "the log of the ratio of the risk that the treated would have had anyway to that of the "
        "untreated with the same past; in TwoStage, the log of the factor by which those who "
        "switch would have lived longer after progression anyway"
    ),
    meaning_for_count=(
        "the log of the ratio of the mean number of later events that the treated would have had "
        "anyway to that of the untreated with the same past"
    ),
    violation=Wording(
        mean="{outcome} would anyway have been {} in {treated} than in {others}",
        ratio="{outcome} would anyway have been {} as high in {treated} as in {others}",
        risk="the risk would anyway have been {} as high in {treated} as in {others}",
        counts="later events would anyway have been {} as many in {treated} as in {others}",
        time="those who switched would anyway have lived {} as long after progression as similar "
        "patients who did not",
    ),
    compares_treatments=True,
)
DELTA = SensitivityParameter(
    "delta",
    relaxes="ignorable loss",
    meaning=(
        "added to each outcome that is imputed after an intercurrent event, in the outcome's own "
        "units"
    ),
    violation=Wording(mean="after an intercurrent event the {outcome} was {} than was imputed"),
)
EFFECT_RATIO = SensitivityParameter(
    "effect_ratio",
    relaxes="a common effect",
    meaning=(
        "the effect of treatment in controls who switch, as a multiple of its effect in the "
        "experimental arm: 1 is a common effect, and 0 is none"
    ),
    neutral=1.0,
    scales_effect=True,
    violation=Wording(
        ratio="treatment had, in the controls who switched, {} its effect in the experimental arm"
    ),
    guide_formulas=(),
)

# By keyword, as plain text.
PARAMETERS = {x.keyword: x for x in (ALPHA3, PHI3, ETA, DELTA, EFFECT_RATIO)}


def selecting_on_outcome(names: Iterable[str]) -> list[str]:
    """Those of the names that are such parameters, in order."""
    given = set(names)
    return [name for name, x in PARAMETERS.items() if name in given and x.selects_on_outcome]
