"""What each parameter means: its role, what it compares, and which direction of it is a benefit.

Every result keeps one `Meaning` for each of its labels, and hands them on to what is made from it.
"""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Final, Literal, NamedTuple, TypeAlias

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import COUNTS, Label
from jaxcausal.columns import show
from jaxcausal.data.layout import Layout
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import SpecificationError, nearest, one_of
from jaxcausal.keywords import Better
from jaxcausal.results.scales import Scale

# A "difference" is between arms or regimes. An "effect" is a coefficient of the treatment or the
# arm. An "outcome" describes one arm or regime, as a mean does. A baseline slope is "other".
Role: TypeAlias = Literal["difference", "effect", "outcome", "other"]

# The labels that describe the outcome, and whether each rises (1) or falls (-1) with the outcome.
OUTCOMES = {"mean": 1, "quantile": 1, "cdf": -1, "risk": 1, "rmst": -1, "count": 1, "rate": 1}
# Each is a label, and a method of a fit.
RATIOS: Final = ("ratio", "odds_ratio", "hazard_ratio", "rate_ratio")


@dataclasses.dataclass(frozen=True)
class Meaning:
    """One parameter's meaning. `better` is None unless it follows from what the data state."""

    role: Role
    better: Better | None
    compares: str = ""  # ends a sentence that starts with the label, and names the control
    null: float = 0.0  # its value if the treatment has no effect; NaN if it then has none
    scale: Scale = "identity"  # of its interval and its tests
    of_control_arm: bool = False
    of_first_regime: bool = False
    minuend: str | None = None  # of a difference, the label of each side
    subtrahend: str | None = None
    given: str = ""  # what a hazard ratio is conditional on, as in ", given age"
    through: str = ""  # where a hazard ratio's follow-up is cut, as in " through time 730"
    between_arms: bool = False  # it would change if another arm were the control
    control_stated: bool = True  # by the data, or there is no choice
    outcome_better: Better | None = None  # as the data state it for the outcome or the risk
    spread: float = 0.0  # of a contrast, its standard error if no errors cancelled
    of_proportions: bool = False  # it is a difference of risks, or of means of 0s and 1s

    @property
    def control_in_doubt(self) -> bool:
        return self.between_arms and not self.control_stated

    def of_ratio(self) -> Meaning:
        """For a difference, the meaning of the ratio of its two sides."""
        compares = self.compares.replace(" minus ", " over ")
        return dataclasses.replace(
            self,
            compares=compares,
            null=1.0,
            scale="log",
            minuend=None,
            subtrahend=None,
            of_proportions=False,
        )

    @property
    def has_null(self) -> bool:
        """Whether a test against 0, or against 1 for a ratio, says anything."""
        return self.role != "outcome" and (abs(self.null) < 1e-9 or self.scale == "log")


Meanings: TypeAlias = Mapping[str, Meaning]
Limits: TypeAlias = tuple[float, float]


def opposite(better: Better | None) -> Better | None:
    return None if better is None else "lower" if better == "higher" else "higher"


def scales_of(meanings: Meanings) -> list[Scale]:
    return [meaning.scale for meaning in meanings.values()]


def null_of(meaning: Meaning, given: float = 0.0) -> float:
    """The value to test against. 0 stands for no effect, which for a ratio is 1."""
    return meaning.null if given == 0 and math.isfinite(meaning.null) else given


class Directions(NamedTuple):
    """What an interval shows if it lies wholly below a value, and if it lies wholly above it."""

    below: str
    above: str

    @classmethod
    def of(cls, meaning: Meaning, null: float) -> Directions:
        """Benefit and harm, where the data say which is which and `null` stands for no effect."""
        is_effect = meaning.role in ("difference", "effect") and null == meaning.null
        if meaning.better is None or meaning.control_in_doubt or not is_effect:
            return cls(f"a value below {null:g}", f"a value above {null:g}")
        return cls("harm", "benefit") if meaning.better == "higher" else cls("benefit", "harm")

    def shown_by(self, lower: float, upper: float, null: float) -> str | None:
        """None if the interval holds `null`."""
        return self.above if lower > null else self.below if upper < null else None


def effects(meanings: Meanings) -> list[str]:
    """The differences between arms or regimes, or else the coefficients of the treatment or arm."""
    return with_role(meanings, "difference") or with_role(meanings, "effect")


def with_role(meanings: Meanings, role: Role) -> list[str]:
    return [name for name, meaning in meanings.items() if meaning.role == role]


def main_parameters(meanings: Meanings) -> list[str]:
    """Every effect, or a blip's main one; or else the only mean, or the only parameter."""
    if found := effects(meanings):
        return ["psi[Intercept]"] if "psi[Intercept]" in found else found
    found = with_role(meanings, "outcome") or list(meanings)
    return found if len(found) == 1 else []


def default_parameter(meanings: Meanings) -> str | None:
    """The main parameter, if there is just one."""
    found = main_parameters(meanings)
    return found[0] if len(found) == 1 else None


def named_by(meanings: Meanings, parameter: str) -> list[str]:
    """The label itself, or the effects that it stands for, as "difference" does with three arms."""
    if parameter in meanings:
        return [parameter]
    return [name for name in effects(meanings) if name.partition("[")[0] == parameter]


def main_parameter(meanings: Meanings, chosen: str | None = None) -> str:
    """The parameter that the user has `chosen`, or else the default, if there is one."""
    if chosen is not None:
        return known_parameter(meanings, chosen)
    if (name := default_parameter(meanings)) is None:
        raise SpecificationError(no_default(main_parameters(meanings) or meanings))
    return name


def known_parameter(names: Iterable[str], chosen: str) -> str:
    if chosen not in (names := list(names)):
        raise SpecificationError(f"There is no parameter {chosen!r}. {nearest(chosen, names)}")
    return chosen


def no_default(names: Iterable[str]) -> str:
    return (
        "No single parameter is the effect of the arm or of the treatment. Name the parameter "
        f"that you want, as parameter=, from: {', '.join(dict.fromkeys(names))}."
    )


def direction(meaning: Meaning, chosen: Better | None) -> Better | None:
    """The direction of benefit that the user has `chosen`, or else the parameter's own."""
    if chosen and chosen == meaning.outcome_better == opposite(meaning.better):
        raise SpecificationError(
            f"The data say that a {chosen} outcome is better, so for this parameter "
            f"{meaning.better} is better. Here better= is about the parameter itself: leave it out."
        )
    return one_of("better", chosen, ("higher", "lower")) if chosen else meaning.better


def benefit(
    name: str, meaning: Meaning, chosen: Better | None = None, margin: Limits | None = None
) -> Better:
    """Which direction of a parameter is a benefit, for every verdict that depends on that.

    It is stated by the user's `chosen`, by the data's better=, or by a `margin` with one limit.
    """
    require_control(name, meaning)
    stated = direction(meaning, chosen)
    implied = None if margin is None else one_sided(margin, meaning.scale)
    if stated and implied and stated != implied:
        bounded = "below" if implied == "higher" else "above"
        raise SpecificationError(
            f"A {stated} {name} is better, but the margin limits it only from {bounded}, so it "
            "would accept any harm. Put the limit on the other side, or correct better=."
        )
    if (found := stated or implied) is None:
        raise no_direction(name)
    return found


def one_sided(margin: Limits, scale: Scale = "identity") -> Better | None:
    """The direction that a margin with one limit leaves free; None if it has two."""
    has_lower, has_upper = margin[0] > (0 if scale == "log" else -math.inf), margin[1] < math.inf
    return None if has_lower == has_upper else "higher" if has_lower else "lower"


def require_control(name: str, meaning: Meaning) -> None:
    """Refuse a verdict that would change if the other arm were the control."""
    if meaning.control_in_doubt:
        raise SpecificationError(
            f"The answer for {name} depends on which arm is the control. Give the data control=."
        )


def no_direction(name: str) -> SpecificationError:
    return SpecificationError(
        f"Nothing says which direction of {name} is a benefit. Give the data better='higher' or "
        "better='lower' for the outcome or the events, or give better= here for the "
        "parameter itself."
    )


def controls(meanings: Meanings, names: Iterable[str] | None = None) -> list[str]:
    """A sentence for each of these parameters (by default all) that compares with a control."""
    chosen = meanings if names is None else [name for name in names if name in meanings]
    return [f"{name} {meanings[name].compares}." for name in chosen if meanings[name].compares]


def from_name(name: str, better: Better | None) -> Meaning:
    """What a label says by itself. `better` is the direction of benefit of the outcome."""
    kind = name.partition("[")[0]
    if kind in OUTCOMES:
        better = better if OUTCOMES[kind] > 0 else opposite(better)
        return Meaning("outcome", better, scale="risk" if kind == "risk" else "identity")
    if kind.startswith("difference"):
        return Meaning("difference", better)
    return Meaning("effect" if name.startswith("psi[") else "other", better)


def of_data(analysis: Analysis, data: Layout, better: Better | None) -> dict[str, Meaning]:
    """The meanings of an analysis of a `Panel`, of `Episodes` or of a user's own arrays."""
    columns = [name for name in data._frame.columns if isinstance(name, str)]
    return of_analysis(analysis, better, data._roles.arm, data._roles.exposure, columns)


def of_analysis(
    analysis: Analysis,
    better: Better | None,
    arm: str | None,
    treatment: str | None,
    columns: list[str],
) -> dict[str, Meaning]:
    """The meanings of an analysis of data with these `columns`, two of which have a role."""
    labels, subjects = analysis.labels, analysis.subjects
    assert analysis.matrix is not None
    first_regime = next((x.regime for x in labels if x.regime is not None), None)
    is_binary = analysis.parts[0].setup.targets.outcome_values == (0, 1)
    found: dict[str, Meaning] = {}
    for label, row in zip(labels, analysis.matrix, strict=True):
        meaning = from_name(str(label), better)
        if label.name in COUNTS and analysis.parts[0].setup.targets.names_its_labels:
            meaning = dataclasses.replace(meaning, scale="count")
        if sorted(row[row != 0]) == [-1, 1]:
            minuend, subtrahend = labels[row.argmax()], labels[row.argmin()]
            meaning = _difference(minuend, subtrahend, found[str(minuend)].better, subjects)
            shares = minuend.name == "risk" or (minuend.name == "mean" and is_binary)
            meaning = dataclasses.replace(meaning, of_proportions=shares)
        elif str(label) == "difference" and len(subjects.arms) == 2:
            meaning = of_two_arms(subjects, better)
        elif label.name == "beta" and label.term is not None:
            used = _columns_in(label.term, columns)
            if used == {arm}:
                terms = [x.term for x in labels if x.term and _columns_in(x.term, columns) == used]
                meaning = _arm_coefficient(label.term, terms, analysis, better)
                meaning = dataclasses.replace(meaning, between_arms=True)
            elif used == {treatment} and _is_against_reference(label.term):
                meaning = Meaning("effect", better)
        found[str(label)] = dataclasses.replace(
            meaning,
            of_control_arm=label.arm is not None and bool(label.arm == subjects.control),
            of_first_regime=label.regime is not None and label.regime == first_regime,
            control_stated=not subjects.control_in_doubt,
            outcome_better=subjects.better,
        )
    return found


def of_two_arms(subjects: Subjects, better: Better | None) -> Meaning:
    """The meaning of the other arm minus the control."""
    other = next(x for x in subjects.arms if x != subjects.control)
    compares, stated = f"is arm {show(other)} minus {subjects.baseline}", subjects.control_stated
    return Meaning("difference", better, compares, between_arms=True, control_stated=stated)


def _difference(
    minuend: Label, subtrahend: Label, better: Better | None, subjects: Subjects
) -> Meaning:
    if between_arms := bool(minuend.arm != subtrahend.arm):
        compares = f"is arm {show(minuend.arm)} minus {subjects.baseline}"
        compares += "" if minuend.regime is None else f", under regime {minuend.regime}"
    else:
        compares = f"is regime {minuend.regime} minus regime {subtrahend.regime}, the control"
        compares += "" if minuend.arm is None else f", in arm {show(minuend.arm)}"
    meaning = Meaning("difference", better, compares, between_arms=between_arms)
    return dataclasses.replace(meaning, minuend=str(minuend), subtrahend=str(subtrahend))


def _columns_in(term: str, columns: Sequence[str]) -> set[str]:
    """The columns that a term of a formula reads."""
    names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
    level = r"\[[^\]]*\]"
    found = re.findall(rf"(?<![\w.])({names})(?![\w(.]|=(?!=))|{level}", term)
    return set(filter(None, found))


def _is_against_reference(term: str) -> bool:
    """False for a column of a spline, or for a level of a factor that has no reference level."""
    return not term.endswith("]") or "[T." in term


def _arm_coefficient(
    term: str, terms: list[str], analysis: Analysis, better: Better | None
) -> Meaning:
    """One of the `terms` in the arm alone, whose reference level may not be the control."""
    arms, control = [show(x) for x in analysis.subjects.arms], show(analysis.subjects.control)
    levels = {x: arm for x in terms for arm in arms if x.endswith(f"[T.{arm}]")}
    references = [arm for arm in arms if arm not in levels.values()]
    if term in levels and len(references) == 1:
        compared, reference = levels[term], references[0]
    elif len(arms) == 2 and not re.search(r"[\[(]", term):
        reference, compared = arms  # they are numbers, in rising order
    else:
        return Meaning("effect" if _is_against_reference(term) else "other", None)
    compares = f"compares arm {compared} with arm {reference}"
    if analysis.subjects.control_stated:
        compares += ", the control" if reference == control else f"; the control is arm {control}"
    return Meaning("effect", opposite(better) if compared == control else better, compares)
