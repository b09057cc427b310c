"""Whether the data support a regime: does anyone do what it asks?"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Literal

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.unrepresented import unrepresented
from jaxcausal.columns import first, show
from jaxcausal.errors import (
    IdentificationError,
    JaxCausalError,
    JaxCausalWarning,
    PositivityWarning,
)
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.models.product_limit import survival
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import agreeing

FEW_FOLLOWERS = 10
FEWEST_EXPECTED = 15  # who would have taken a level at its usual rate, for none to be a surprise
MOST_BEYOND_RANGE = 0.01  # of the rows, under a modified dose

BY_OVERLAP = (
    " To estimate for those who might have had any of the treatments, give IPW or DoublyRobust "
    "population='overlap', or trim=0.05."
)

# Whether an outcome model stands in where nobody follows the regime.
Extrapolation = Literal["never", "with borrow=True", "always"]
ADVICE: dict[Extrapolation, str] = {
    "never": "",
    "with borrow=True": " To extrapolate by the outcome model instead, set borrow=True.",
    "always": " The estimate rests on extrapolation by the outcome model.",
}


@contextlib.contextmanager
def naming_regime(regime: str | None, warnings: list[JaxCausalWarning]) -> Iterator[None]:
    """Where several regimes are compared, say which one lacks support, or is at fault.

    It names the errors of identification, those that concern the regime, and the warnings on
    positivity that the block adds to `warnings`. So code inside the block never names the regime.
    """
    earlier = len(warnings)
    try:
        yield
    except JaxCausalError as error:
        if isinstance(error, IdentificationError) or error._of_regime:
            error.args = (_under(regime, str(error)),)
        raise
    warnings[earlier:] = [
        PositivityWarning(_under(regime, str(x))) if isinstance(x, PositivityWarning) else x
        for x in warnings[earlier:]
    ]


def _under(regime: str | None, message: str) -> str:
    return message if regime is None else f"Under regime {regime!r}: {message}"


def check_positivity(
    support: RegimeSupport,
    setup: Setup,
    extrapolation: Extrapolation = "never",
    known: np.ndarray | None = None,
) -> None:
    """Refuse a regime that the data cannot support, or warn if the estimator extrapolates.

    `known` are the probabilities of the levels, if the design fixed them.
    """
    cohort, unmet = support.cohort, []
    followers = support.followers
    if not support.is_protocol and (support.is_random or len(cohort.levels) <= MOST_LEVELS):
        for level in support.demanded():
            rows = support.asks_for(level)
            if level not in cohort.levels:
                raise _never_observed(support, level, rows)
            unmet += (barred := list(_barred(support, level, rows, known)))
            if not barred and followers.all():
                unmet += _never_taken(support, setup, level, rows, extrapolation)
    elif support.reads_natural_value:
        warn_if_dose_is_extreme(support, setup)
    if not followers.all():
        unmet.append(_nobody_follows(support, first(followers == 0)))
    if unmet and extrapolation == "always":
        setup.account.warnings.append(PositivityWarning(unmet[0] + ADVICE[extrapolation]))
    elif unmet:
        raise IdentificationError(unmet[0] + ADVICE[extrapolation])


def count_followers(support: RegimeSupport, setup: Setup) -> None:
    cohort = support.cohort
    followers = cohort.by_period(support.counted)
    if cohort.roles.exposure is not None and cohort.endings is None:
        setup.account.counts["follow the regime to the end"] = int(followers[-1])
    if 1 < len(followers) <= 20 and cohort.any(support.leaves):
        setup.account.notes.append(f"On the regime, by period: {', '.join(map(str, followers))}.")


def warn_if_few_follow(support: RegimeSupport, setup: Setup) -> None:
    """For models that are fitted on everyone, and so do not show how few follow the regime."""
    cohort = support.cohort
    followers, everyone = support.followers[-1], cohort.count(cohort.present[:, 0])
    if 0 < followers < min(FEW_FOLLOWERS, everyone / 5):
        setup.account.warnings.append(
            PositivityWarning(
                f"Support is thin{cohort.place}: only {followers} of {everyone} "
                f"{agreeing(followers, 'follows', 'follow')} the regime to the end, so the "
                "estimate rests on extrapolation by the outcome model."
            )
        )


def warn_if_dose_is_extreme(support: RegimeSupport, setup: Setup) -> None:
    """For a dose, which a model may set to a value that nobody took exactly."""
    cohort, doses = support.cohort, support.prescription.given()
    low, high = cohort.levels[[0, -1]]
    if support.reads_natural_value:  # any shift takes the most extreme dose out of the range
        beyond = cohort.count((support.prescribed < low) | (support.prescribed > high))
        if (share := beyond / cohort.count(cohort.present)) > MOST_BEYOND_RANGE:
            setup.account.warnings.append(
                PositivityWarning(
                    f"In {share:.0%} of the rows{cohort.place} the regime moves "
                    f"{cohort.roles.exposure!r} outside its observed range, {show(low)} to "
                    f"{show(high)}, where the models extrapolate. Keep the rule within that range."
                )
            )
    elif cohort.any((doses < low) | (doses > high)):
        setup.account.warnings.append(
            PositivityWarning(
                f"By column {cohort.roles.exposure!r}, nobody{cohort.place} takes a dose as "
                "extreme as the regime's. The regime's mean is an extrapolation by the models "
                "alone."
            )
        )


def _barred(
    support: RegimeSupport, level: float, rows: np.ndarray, known: np.ndarray | None
) -> Iterator[str]:
    """The regime asks for a level that these subjects could not have had."""
    cohort = support.cohort
    if known is None and cohort.joint is None and not cohort.any(cohort.settled):
        return
    if known is None:
        barred = ~cohort.attainable[np.searchsorted(cohort.levels, level)] & ~np.isnan(cohort.coded)
        column = cohort.roles.exposure
        why = f"in column {column!r} nobody ever changes from the level that this subject had"
        if cohort.joint is not None:
            why = "nobody ever changes from the level that this subject had of one treatment"
    else:
        barred = known[np.searchsorted(cohort.levels, level)] == 0
        why = "its known probability there is 0"
    if cohort.any(cells := barred & rows):
        at_entry = known is not None and cohort.arm is None and not cohort.any(cells[:, 1:])
        yield (
            f"The regime asks for treatment {cohort.coding.name(level)} for "
            f"{cohort.where(cells)}, but {why}. Make the regime depend on past treatment, "
            "so that it asks only for what can happen." + BY_OVERLAP * at_entry
        )


def _never_taken(
    support: RegimeSupport,
    setup: Setup,
    level: float,
    rows: np.ndarray,
    extrapolation: Extrapolation,
) -> list[str]:
    """Nobody has the level in a period where it is asked for, or nobody of whom it is asked.

    It returns the reason to refuse the fit, if there is one. Too few subjects to matter get a
    warning, and a failure after the horizon is kept for when the risk is read there.
    """
    cohort, name = support.cohort, support.cohort.coding.name(level)
    taken, periods = cohort.coded == level, np.arange(len(cohort.periods))
    rate = cohort.by_period(taken) / np.maximum(cohort.by_period(cohort.present), 1)
    had = rows & taken
    if support.subgroup is not None:  # those with another first treatment may stand for it
        had[:, 0] |= support.counted[:, 0] & taken[:, 0]
    if not cohort.any(had) and cohort.by_period(rows) @ rate >= FEWEST_EXPECTED:
        cells = rows
        reason = (
            f"The regime asks for treatment {name} in {cohort.count(rows)} rows{cohort.place} "
            f"(such as {cohort.where(rows)}), and none of them had it, so nobody stands for those "
            "subjects. Check that the rule reads nothing made from the row's own treatment, and "
            "let it ask only for what such subjects can have."
        )
    elif cohort.any(cells := rows & (rate == 0)):
        reason = (
            f"The regime asks for treatment {name} for {cohort.where(cells)}, a period in which "
            f"nobody{cohort.place} had it. Nobody in the data stands for those subjects: change "
            "the regime, or merge rare levels."
        )
    else:
        return []
    last = periods[-1] if support.last is None else support.last
    start = _first_period_that_matters(support, level, cells)
    if start is not None and start <= last:
        earlier = f" It fails{cohort.period(start)}, so an earlier horizon= will also do."
        return [reason + earlier * (support.last is not None and start > 0)]
    if start is not None and extrapolation != "always":
        refusal = _under(setup.regime, f"{reason} Read the result at an earlier time.")
        setup.checks.unsupported.append((start, refusal))
    if cohort.any(cells[:, : last + 1]):
        setup.account.warnings.append(
            PositivityWarning(f"{reason} They are too few to matter much.")
        )
    return []


def _first_period_that_matters(
    support: RegimeSupport, level: float, cells: np.ndarray
) -> int | None:
    """By which enough subjects have been asked for the level in these cells."""
    cohort = support.cohort
    sampling = cohort.subjects.weights[cohort.members]
    population = sampling if support.inside is None else sampling * support.inside
    asked = np.where(cells, cohort.spread(support.prescription.chance_of(level)), 0.0) * support.h
    reached = np.append(1.0, crude_chances(support)[:-1])
    marked = sampling[:, None] * np.cumsum(asked / reached, axis=1)
    for period in np.flatnonzero(cohort.by_period(cells)):
        if unrepresented(cohort, marked[:, period], population).matters:
            return int(period)
    return None


def crude_chances(support: RegimeSupport) -> np.ndarray:
    """The unadjusted chance of staying on the regime and in follow-up through each period."""
    cohort = support.cohort
    stay, at_risk = (cohort.by_period(x) for x in (support.follows & ~cohort.lost, support.at_risk))
    return survival(1 - np.maximum(stay, 1) / np.maximum(at_risk, 1))


def _nobody_follows(support: RegimeSupport, period: int) -> str:
    cohort = support.cohort
    last = support.concerned & (np.arange(len(cohort.periods)) == period)
    doing = "is on protocol" if support.is_protocol else "follows the regime"
    if support.subgroup is not None:
        doing = f"who can stand for those with {support.subgroup.text} {doing}"
    return (
        f"Nobody{cohort.place} {doing} to the end: by column {cohort.roles.exposure!r}, no subject "
        f"follows the regime{cohort.period(period)} (see "
        f"{cohort.where(last if last.any() else support.at_risk)}). Check the coding of the "
        "treatment and of the regime."
    )


def _never_observed(support: RegimeSupport, level: float, rows: np.ndarray) -> IdentificationError:
    cohort = support.cohort
    seen = ", ".join(map(cohort.coding.name, cohort.levels[:10]))
    remedy = "Check the regime and the coding of the treatment."
    if cohort.roles.exposure is None:
        remedy = "Give Panel a treatment= column."
    elif cohort.arm is not None and len(cohort.levels) == 1:
        only = seen if cohort.labels is None else repr(seen)
        arms = (f"{show(x)!r}: {only if x == cohort.arm else 'rule'}" for x in cohort.subjects.arms)
        remedy = f"Give each arm its own regime, as in regime={{{', '.join(arms)}}}."
    return IdentificationError(
        f"The regime asks for treatment {cohort.coding.name(level)} (for {cohort.where(rows)}), a "
        f"level that is never observed{cohort.place}: column {cohort.roles.exposure!r} has only "
        f"{seen}. {remedy}"
    )
