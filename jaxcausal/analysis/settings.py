"""Values of the sensitivity parameters, by arm, by regime and by term."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from jaxcausal import limits
from jaxcausal.analysis.analysis import Analysis, Outline, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import Specification
from jaxcausal.columns import show
from jaxcausal.engine.solver import Settings
from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.keywords import Level
from jaxcausal.sensitivity_parameters import PARAMETERS
from jaxcausal.wording import counted

P = TypeVar("P", bound=Part | Outline)


def supported(estimator: Specification) -> dict[str, float | None]:
    """The estimator's sensitivity parameters, with the defaults that switch them off."""
    return {
        field.name: cast("float | None", field.default)
        for field in dataclasses.fields(estimator)
        if field.name in PARAMETERS and not is_estimated(estimator, field.name)
    }


def is_estimated(estimator: Specification, name: str) -> bool:
    """Whether the data are to decide the parameter, which is then no longer the user's to vary."""
    value = getattr(estimator, name)
    return isinstance(value, str) and value == "estimate"


def active(estimator: Specification) -> frozenset[str]:
    """The sensitivity parameters that the specification switches on."""

    def off(value: Any, default: Any) -> bool:
        return value is None or (isinstance(value, int | float) and value == default)

    defaults = supported(estimator)
    given = (name for name, x in defaults.items() if not off(getattr(estimator, name), x))
    return frozenset(given)


def floats(name: str, value: Any) -> np.ndarray:
    if isinstance(value, range):
        limits.require_at_most(len(value), limits.GRID_POINTS, f"values of {name}", "Use fewer.")
    try:
        array = np.array(list(value) if isinstance(value, range) else value, float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all() or not array.size:
        raise SpecificationError(f"{name} must be one or more finite numbers, not {value!r}.")
    return array


class Coordinate(NamedTuple):
    """One number that can be varied. An `arm`, `term` or `regime` of None means all of them."""

    name: str
    arm: Any = None
    term: str | None = None
    regime: str | None = None
    mirrored: tuple[str, Any] | None = None  # "regime" or "arm", and the one that gets minus it

    def sign(self, part: Part) -> int:
        return -1 if self.mirrored and getattr(part, self.mirrored[0]) == self.mirrored[1] else 1

    @property
    def mirror(self) -> str:
        """Words that say who gets minus the value, if anyone does."""
        if self.mirrored is None:
            return ""
        return f"minus it in {self.mirrored[0]} {show(self.mirrored[1])}"

    @property
    def label(self) -> Label:
        return Label(self.name, self.term, self.arm, self.regime)

    def __str__(self) -> str:
        return str(self.label)

    def require_apart(self, arm: Any, setup: Setup) -> None:
        """Refuse a value for one arm in a part whose arms share their parameters."""
        if self.arm is not None and arm is None and not setup.targets.joint_arms:
            raise SpecificationError(
                f"The arms are fitted jointly, so they must share {self.name}. Give it for all "
                "arms at once, or fit each arm alone."
            )

    def positions(self, part: Part) -> list[int]:
        """Its indices in the part's vector: none if it does not concern that part."""
        terms = part.setup.targets.parameters.get(self.name, ())
        self.require_apart(part.arm, part.setup)
        if not terms or (self.term is not None and self.term not in terms):
            return []
        if self.regime not in (None, part.regime):
            return []
        term = 0 if self.term is None else terms.index(self.term)
        arms = enumerate(part.setup.targets.joint_arms or [part.arm])
        return [i * len(terms) + term for i, arm in arms if self.arm in (None, arm)]


def leaves(
    name: str,
    value: Any,
    arms: Sequence[Any],
    regimes: Sequence[str | None],
    terms: Sequence[str],
    at: Coordinate | None = None,
) -> list[tuple[Coordinate, Any]]:
    """Unfold a value that may be a dict by arm, by regime or by term, or such dicts nested."""
    at = at or Coordinate(name)
    if not isinstance(value, Mapping):
        return [(at, value)]
    by_arm = {show(arm): arm for arm in arms if arm is not None and at.arm is None}
    named = [regime for regime in regimes if regime is not None and at.regime is None]
    if all(str(key) in named for key in value) and not all(show(key) in by_arm for key in value):
        by_arm = {}  # an arm may have the name of one of the regimes
    found = []
    for key, inner in value.items():
        if show(key) in by_arm:
            inside = at._replace(arm=by_arm[show(key)])
        elif str(key) in named:
            inside = at._replace(regime=str(key))
        elif key in terms and at.term is None:
            inside = at._replace(term=key if len(terms) > 1 else None)
        else:
            raise SpecificationError(
                f"{name} has the key {key!r}, which is neither an arm{', a regime' * bool(named)} "
                f"nor one of its terms. {nearest(key, [*by_arm, *named, *terms])}"
            )
        found += leaves(name, inner, arms, regimes, terms, inside)
    if not found:
        raise SpecificationError(f"{name} is an empty dict.")
    return found


def _set_by(parts: Sequence[P], at: Coordinate) -> list[P]:
    return [
        part
        for part in parts
        if at.name in part.setup.targets.parameters
        and at.arm in (None, part.arm)
        and at.regime in (None, part.regime)
    ]


def _cross(one: P, other: P) -> bool:
    """Whether those who leave either regime take the other's treatment."""
    a, b = one.setup.targets, other.setup.targets
    both_ways = a.leaves_for & b.stays_on and b.leaves_for & a.stays_on
    return bool(both_ways) and a.stays_on.isdisjoint(b.stays_on)


def opposed(parts: Sequence[P], at: Coordinate) -> list[tuple[P, P]]:
    """The pairs of parts that the coordinate sets, such that to leave one is to stay on the other.

    If it is about staying on a regime, a hidden confounder gives those two opposite signs.
    """
    differs = PARAMETERS[at.name].differs_by_regime
    pairs = itertools.combinations(_set_by(parts, at) if differs else (), 2)
    return [(one, other) for one, other in pairs if one.arm == other.arm or _cross(one, other)]


def as_one_confounder(analysis: Analysis, at: Coordinate) -> Coordinate:
    """For two regimes or arms that cross to each other: with minus the value in the control."""
    pairs = opposed(analysis.parts, at)
    for kind in ("regime", "arm") if pairs and all(_cross(*x) for x in pairs) else ():
        sides = list(dict.fromkeys(getattr(x, kind) for x in _set_by(analysis.parts, at)))
        if len(sides) == 2 and all(getattr(a, kind) != getattr(b, kind) for a, b in pairs):
            second_is_control = kind == "arm" and sides[1] == analysis.subjects.control
            return at._replace(mirrored=(kind, sides[bool(second_is_control)]))
    require_unopposed(analysis.parts, at, ("[-0.2, 0]", "[0, 0.2]"))
    return at


def require_unopposed(
    parts: Sequence[Part | Outline], at: Coordinate, example: tuple[str, str]
) -> None:
    """Refuse one value for parts in which it would cancel. `example` has a value for each."""
    if not (pairs := opposed(parts, at)):
        return
    pair = pairs[0]
    if pair[0].regime != pair[1].regime and at.regime is None:
        kind, keys = "regime", [part.regime for part in pair]
    else:
        kind, keys = "arm", [show(part.arm) for part in pair]
    each = ", ".join(f"{key!r}: {x}" for key, x in zip(keys, example, strict=True))
    raise SpecificationError(
        f"{at.name} is about staying on a regime, and what keeps subjects on that of {kind} "
        f"{keys[0]!r} takes them off that of {keys[1]!r}. One value for both would cancel, and "
        f"make a confounded effect look robust. Give each {kind} its own, as in "
        f"{at.name}={{{each}}}. A hidden confounder has opposite signs: see sensitivity_guide()."
    )


def require_unopposed_keywords(estimator: Specification, parts: Sequence[Part | Outline]) -> None:
    """The same for the values that the estimator's own keywords give."""
    arms, regimes = [part.arm for part in parts], [part.regime for part in parts]
    for name in (name for name, x in PARAMETERS.items() if x.differs_by_regime):
        each = (x for part in parts for x in part.setup.targets.parameters.get(name, ()))
        terms, given = tuple(dict.fromkeys(each)), getattr(estimator, name, None)
        if terms and not isinstance(given, str | None):
            for at, value in leaves(name, given, arms, regimes, terms):
                if floats(name, value).any():
                    require_unopposed(parts, at, ("-0.2", "0.2"))


def wrong_length(name: str, terms: Sequence[str]) -> SpecificationError:
    return SpecificationError(
        f"{name} has {counted(len(terms), 'term')}: {', '.join(terms)}. Give a number for each, in "
        "that order or as a dict by term."
    )


def specified(
    estimator: Specification,
    setup: Setup,
    arm: Level | None,
    arms: Sequence[Level],
    regimes: Sequence[str | None] = (),
) -> Settings:
    """The vector of each active parameter in one part. What a dict leaves out is 0."""
    values = {}
    for name, terms in setup.targets.parameters.items():
        given, own = getattr(estimator, name), setup.targets.joint_arms or (arm,)
        by_arm = np.zeros((len(own), len(terms)))
        for at, value in [] if given is None else leaves(name, given, arms, regimes, terms):
            numbers, chosen = floats(name, value).ravel(), [at.arm in (None, x) for x in own]
            at.require_apart(arm, setup)
            if not any(chosen) or at.regime not in (None, setup.regime):
                continue
            if at.term is not None and numbers.size == 1:
                by_arm[chosen, terms.index(at.term)] = numbers[0]
            elif at.term is None and (numbers.size == len(terms) or not numbers.any()):
                by_arm[chosen] = numbers if numbers.any() else 0
            else:
                raise wrong_length(name, terms)
        values[name] = by_arm.ravel()
    return values


def prepared(estimator: Specification, analysis: Analysis, names: Sequence[str]) -> Analysis:
    """The analysis with the named parameters free to vary."""
    known, kind = supported(estimator), type(estimator).__name__
    for name in names:
        if name not in known:
            raise SpecificationError(
                f"This {kind} fit has no sensitivity parameter {name!r}. {_instead(name, known)}"
            )
    analysis = analysis.varying(names)
    for name in names:
        if not terms_of(analysis, name):
            raise SpecificationError(no_effect(name))
    return analysis


def _instead(name: str, known: Collection[str]) -> str:
    """A parameter is never offered in place of one that concerns another assumption."""
    if name not in PARAMETERS:
        return nearest(name, known)
    assumption = PARAMETERS[name].relaxes
    for other in (x for x in known if PARAMETERS[x].relaxes == assumption):
        return f"For a departure from {assumption}, vary {other}."
    return (
        f"It is a departure from {assumption}, which this fit cannot vary. "
        f"Available: {', '.join(known) or 'none'}."
    )


def no_effect(name: str) -> str:
    return f"{name} has no effect on this fit, since nobody {PARAMETERS[name].concerns}."


def terms_of(analysis: Analysis, name: str) -> tuple[str, ...]:
    found = (
        term for part in analysis.parts for term in part.setup.targets.parameters.get(name, ())
    )
    return tuple(dict.fromkeys(found))


def assign(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray
) -> list[Settings]:
    """Each part's settings at the points (a row each). All else stays as it was fitted."""
    result = []
    for part in analysis.parts:
        values = {name: np.tile(v, (len(points), 1)) for name, v in part.settings.items()}
        for coordinate, column in zip(coordinates, points.T, strict=True):
            for position in coordinate.positions(part):
                values[coordinate.name][:, position] = coordinate.sign(part) * column
        result.append(values)
    return list(result)
