"""A robustness statement, in words for a reader who does not know the methods."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.meanings import Directions, Meaning
from jaxcausal.results.sensitivity.benchmarks import ALL
from jaxcausal.results.sensitivity.guide import spread_of
from jaxcausal.results.sensitivity.outcome_units import implied_differences
from jaxcausal.results.sensitivity.violations import SURE, Conclusion, Violation
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import Assumption, SensitivityParameter
from jaxcausal.wording import joined

HEADINGS: dict[Assumption, str] = {
    "no hidden confounding": "Hidden confounding",
    "ignorable loss": "Dropout or loss to follow-up",
    "a common effect": "A common effect",
}
INSTEAD: dict[Assumption, str] = {
    "no hidden confounding": "IPW and IPCW can vary it, and e_value() needs no model of it.",
    "ignorable loss": "ITT and IPCW can vary it by phi3, and ReferenceBased by delta.",
    "a common effect": "",
}
NOTHING_TO_VARY = "It rests on no assumption that a sensitivity parameter could vary."
BOUNDED = "These bounds already allow for any outcome in those who were not seen on protocol."


class Units(NamedTuple):
    """The scale on which one parameter is told."""

    analysis: Analysis
    outcome: str  # its column
    of_event: bool
    of_risk: bool  # and not of the time to the event
    is_log: bool  # the parameter is the log of a ratio
    of_count: bool
    of_compliance: bool  # the arms are randomised, and treatment is a departure from the protocol

    @property
    def sides(self) -> dict[str, str]:
        """Whom eta compares. To a clinician, a patient who stops their drug is not "treated"."""
        if self.of_compliance:
            others = "similar subjects who stayed on it"
            return {"treated": "those who left the protocol", "others": others}
        return {"treated": "the treated", "others": "the untreated with the same measured past"}

    @classmethod
    def of(cls, state: FitState, analysis: Analysis, parameter: SensitivityParameter) -> Units:
        task = state.task
        of_event, roles = task.outcome.quantity == "risk", task.data._roles
        of_risk = of_event and analysis.parts[0].setup.targets.timeline is not None
        of_means = task.keyword("blip") is not None and task.keyword("link") == "log"
        of_count = task.outcome.quantity == "count"
        is_log = (of_event or of_count or of_means) and not parameter.scales_effect
        of_protocol = not task.states_regime and task.keyword("structural") is None
        of_compliance = roles.arm is not None and of_protocol
        outcome = str(roles.event or roles.outcome)
        return cls(analysis, outcome, of_event, of_risk, is_log, of_count, of_compliance)


@dataclasses.dataclass(frozen=True)
class Assessed:
    """One conclusion under one assumption, or the `refusal` to vary that."""

    conclusion: Conclusion
    assumption: Assumption
    varied: SensitivityParameter | None = None
    violation: Violation | None = None
    units: Units | None = None
    benchmarks: pd.Series = dataclasses.field(default_factory=lambda: pd.Series(dtype=float))
    refusal: str = ""

    @property
    def strongest(self) -> str | None:
        """Of the covariates and their groups."""
        apart = self.benchmarks.drop(ALL, errors="ignore")
        return str(apart.idxmax()) if len(apart) else None


def number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def opening(fit: Estimates, conclusion: Conclusion) -> str:
    name, level = conclusion.parameter, conclusion.level
    lower, upper = fit.conf_int(level).loc[name]
    holds = conclusion.slack(lower, upper) > 0
    verdict = f"{'excludes' if holds else 'includes'} {conclusion.null:g}"
    if (rule := conclusion.rule) is not None:
        verdict = f"{'shows' if holds else 'does not show'} {rule.verdict}"
    return (
        f"The estimate of {name} is {number(fit.params[name])}. Its {100 * level:g}% interval, "
        f"{number(lower)} to {number(upper)}, {verdict}."
    )


def no_parameter(state: FitState, assumption: Assumption) -> str:
    return f"{type(state.task.estimator).__name__} has no parameter for it. {INSTEAD[assumption]}"


def statement(found: Assessed, meaning: Meaning) -> str:
    if (violation := found.violation) is None:
        return f"{lead(found, meaning)} {found.refusal}"
    rest = (_beside(found, violation), _prior(found, violation, meaning))
    return " ".join([lead(found, meaning), *filter(None, rest)])


def lead(found: Assessed, meaning: Meaning) -> str:
    """The first sentence of the statement: what it takes to change the conclusion."""
    heading, violation = HEADINGS[found.assumption], found.violation
    if violation is None:
        return f"{heading}: this was not assessed."
    return f"{heading}: {_what_it_takes(found, violation, meaning)}"


def direction(violation: Violation) -> str:
    """The signs with which the arms and regimes take the value."""
    used = [(at, x) for at, x in zip(violation.coordinates, violation.signs, strict=True) if x]
    opposite = [_group(at) for at, sign in used if sign < 0]
    return f"the opposite sign {joined(opposite)}" if opposite else "the same throughout"


def _what_it_takes(found: Assessed, violation: Violation, meaning: Meaning) -> str:
    varied, units, t = found.varied, found.units, violation.tipping
    assert varied is not None and units is not None
    if np.isnan(t):
        low, high = (number(varied.neutral + x) for x in violation.searched)
        beyond = " Further out there is no solution." * bool(violation.curve.isna().any(axis=None))
        return f"no {varied} from {low} to {high} changes this conclusion.{beyond}"
    used = [(at, t * x) for at, x in zip(violation.coordinates, violation.signs, strict=True) if x]
    template, amounts = _amounts(varied, units, used)
    if len(set(amounts)) > 1:
        amounts = [f"{x} ({_group(at)})" for x, (at, _) in zip(amounts, used, strict=True)]
    what = template.format(
        joined(list(dict.fromkeys(amounts))), outcome=units.outcome, **units.sides
    )
    value = f"{varied} = {number(varied.neutral + t)}"
    signs = f", with {direction(violation)}" if (violation.signs < 0).any() else ""
    return f"{_change(found.conclusion, violation, meaning)} if {what} ({value}{signs})."


def _change(conclusion: Conclusion, violation: Violation, meaning: Meaning) -> str:
    """What is shown may be lost. An interval that holds no effect may leave it on either side."""
    fitted = violation.curve.loc[0.0]
    holds = conclusion.slack(fitted["lower"], fitted["upper"]) > 0
    if conclusion.rule is not None:
        what = conclusion.rule.verdict
    else:
        estimate = fitted["estimate"] + (0.0 if holds else violation.shift)
        what = Directions.of(meaning, conclusion.null)[bool(estimate > conclusion.null)]
    return f"{what} would {'no longer ' if holds else ''}be shown"


def _amounts(
    varied: SensitivityParameter, units: Units, used: Sequence[tuple[Coordinate, float]]
) -> tuple[str, list[str]]:
    """A clause, and for each arm and regime the amount that completes it."""

    def times(logs: Sequence[float]) -> list[str]:
        return [f"{number(np.exp(x))} times" for x in logs]

    def higher(differences: Sequence[float]) -> list[str]:
        return [f"{number(abs(x))} {'higher' if x > 0 else 'lower'}" for x in differences]

    values, words = [x for _, x in used], varied.violation
    if varied.scales_effect:
        return words.ratio, [f"{number(varied.neutral + x)} times" for x in values]
    if units.of_risk:
        return words.risk, times(values)
    if units.of_count:
        return words.counts, times(values)
    if not varied.selects_on_outcome:
        if units.is_log:
            return words.time if units.of_event else words.ratio, times(values)
        return words.mean, higher(values)
    try:
        return words.mean, higher(
            [implied_differences(units.analysis, at, [x])[0] for at, x in used]
        )
    except SpecificationError:  # the fit has no weights for a measured outcome
        return words.ratio, times(np.array(values) * spread_of(units.analysis))


def _beside(found: Assessed, violation: Violation) -> str:
    sizes, strongest = found.benchmarks, found.strongest
    named = {} if strongest is None else {strongest: repr(strongest)}
    if ALL in sizes:
        named = {x: f"{words}, the strongest" for x, words in named.items()}
        named[ALL] = "all the measured covariates"
    named = {x: words for x, words in named.items() if sizes[x] > 0}
    if not named:
        return ""
    if np.isnan(violation.tipping):
        each = [f"{number(sizes[x])} for {words}" for x, words in named.items()]
        return f"Leaving out measured covariates calls for {', and '.join(each)}."
    each = [
        f"{abs(violation.tipping) / sizes[x]:,.3g} times the {found.varied} that makes up for "
        f"leaving out {words} ({number(sizes[x])})"
        for x, words in named.items()
    ]
    opposed = " These signs are the worst case: with one sign, the biases would partly cancel."
    return f"That is {', and '.join(each)}." + opposed * bool((violation.signs < 0).any())


def _prior(found: Assessed, violation: Violation, meaning: Meaning) -> str:
    conclusion, sd = found.conclusion, violation.prior_sd
    higher = violation.curve.loc[0.0, "estimate"] > conclusion.null
    if conclusion.rule is not None:
        what = "lying within the margin" if conclusion.rule.two_sided else "non-inferiority"
    else:
        what = Directions.of(meaning, conclusion.null)[bool(higher)]
    chance = f"chance of {what}"
    if sd == 0:
        return f"Even with no such bias, the {chance} is below {SURE:.0%}."
    prior = f"The {chance} stays above {SURE:.0%} under a normal prior for {found.varied}"
    if np.isinf(sd):
        return f"{prior} as wide as the range that was searched."
    return f"{prior} with a standard deviation of up to {number(sd)}."


def _group(at: Coordinate) -> str:
    arm = [] if at.arm is None else [f"in arm {show(at.arm)!r}"]
    return " ".join(arm + ([] if at.regime is None else [f"under regime {at.regime!r}"]))
