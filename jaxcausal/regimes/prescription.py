"""What a rule asks for on some rows. Observed and simulated rows both come through here."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.columns import Where, first, show
from jaxcausal.data.panel.treatment_coding import JointCoding, TreatmentCoding
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.rows import per_row
from jaxcausal.keywords import RowFunction, Rule
from jaxcausal.regimes.grace_period import GracePeriod, allows_a_wait, chance_of_treatment
from jaxcausal.regimes.joint_rule import JointRule
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.random_regime import RandomRegime

SLACK = 1e-6  # on the sum of a row's probabilities

# Whatever the user states, as opposed to what is fitted.
StatedRule: TypeAlias = Rule | RandomRegime | Known | GracePeriod | ModifiedRegime | JointRule


class RuleInputs(NamedTuple):
    """The rows over which a rule is laid."""

    period: np.ndarray  # of each row, from 0
    table: Callable[[], pd.DataFrame]  # makes the rows, for a function to read
    evaluate: Callable[[str], Any]  # gives an expression's value in each row
    # If the rows are whole histories: the coded treatment that each had, and its natural value.
    treatments: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None


@dataclasses.dataclass(frozen=True)
class Prescription:
    """By row: the coded level that a rule gives or, if it is random, the chance of each level.

    A row for which the rule gives nothing holds NaN.
    """

    coding: TreatmentCoding
    levels: np.ndarray | None = None
    chances: Mapping[float, np.ndarray] | None = None

    @property
    def sole_level(self) -> float | None:
        """If the rule is one number that was spread over the rows. Then no row need be read."""
        if self.levels is None or self.levels.strides != (0,) or not len(self.levels):
            return None
        return None if np.isnan(self.levels[0]) else float(self.levels[0])

    def chance_of(self, level: float | np.ndarray) -> np.ndarray:
        """Each row's chance of one level, or of a level of its own."""
        if self.chances is None:
            return np.asarray(self.levels == level, float)
        each = [np.where(level == code, chance, 0.0) for code, chance in self.chances.items()]
        return np.clip(np.nan_to_num(each).sum(axis=0), 0, 1)

    def may_give(self, level: float | np.ndarray) -> np.ndarray:
        """The rows in which that chance is above 0."""
        return (
            np.asarray(self.levels == level) if self.chances is None else self.chance_of(level) > 0
        )

    def given(self, rows: np.ndarray | bool = True) -> np.ndarray:
        """The distinct levels that have some chance in these rows."""
        if self.chances is not None:
            return np.array(
                [x for x, chance in self.chances.items() if (rows & (chance > 0)).any()]
            )
        assert self.levels is not None
        if self.sole_level is not None:
            return np.full(int(np.any(rows)), self.sole_level)
        return np.asarray(pd.unique(self.levels[rows & ~np.isnan(self.levels)]))

    def take(self, rows: np.ndarray | slice) -> Prescription:
        if self.chances is not None:
            chances = {level: chance[rows] for level, chance in self.chances.items()}
            return Prescription(self.coding, chances=chances)
        assert self.levels is not None
        return Prescription(self.coding, self.levels[rows])

    def differs(self, other: Prescription) -> np.ndarray:
        """The rows in which another answer of the same rule is not this one."""
        pairs: list[tuple[Any, Any]]
        if self.chances is None or other.chances is None:
            pairs = [(self.levels, other.levels)]
        else:
            levels = self.chances.keys() | other.chances.keys()
            pairs = [(self.chances.get(x, 0.0), other.chances.get(x, 0.0)) for x in levels]
        same = [np.isclose(*pair, rtol=1e-9, atol=1e-9, equal_nan=True) for pair in pairs]
        return ~np.all(same, axis=0)

    def require_defined(
        self, needed: np.ndarray | bool, where: Where, name: str = "regime"
    ) -> None:
        """Refuse a needed row that gets no level, or probabilities that do not sum to 1."""
        stated = self.levels if self.chances is None else list(self.chances.values())
        table = np.atleast_2d(np.asarray(stated))
        if np.any(bad := needed & np.isnan(table).any(axis=0)):
            what = "level" if self.chances is None else "level or probability"
            raise DataError(
                f"The {name} gives no treatment {what} for {where(first(bad))}. Fill in the "
                "values that it reads."
            )
        if self.chances is None:
            return
        proper = (table >= -SLACK).all(axis=0) & (np.abs(table.sum(axis=0) - 1) <= SLACK)
        if np.any(bad := needed & ~proper):
            i = first(bad)
            listed = (f"{self.coding.name(x)}: {p[i]:.7g}" for x, p in self.chances.items())
            raise DataError(
                f"The {name}'s probabilities must lie between 0 and 1 and sum to 1, but for "
                f"{where(i)} they are {{{', '.join(listed)}}}. Give one for every level."
            )


def prescribe(
    rule: StatedRule, rows: RuleInputs, coding: TreatmentCoding, name: str = "regime"
) -> Prescription:
    """Lay a rule over rows. `name` says in messages what the rule is."""
    if isinstance(rule, RandomRegime):
        return Prescription(coding, chances=_chances(rule.probabilities, rows, coding, name))
    if isinstance(rule, Known):
        if isinstance(rule.probability, Mapping):
            return Prescription(coding, chances=_chances(rule.probability, rows, coding, name))
        treated = _chances({1: rule.probability}, rows, coding, name)[1.0]
        return Prescription(coding, chances={1.0: treated, 0.0: 1 - treated})
    if isinstance(rule, JointRule):
        return _each_treatment(rule, rows, coding, name)
    if isinstance(rule, GracePeriod):
        return _grace_period(rule, rows, coding)
    if isinstance(rule, ModifiedRegime):
        levels = coding.code(_by_row(rule.rule, rows, name))
        return Prescription(coding, 1 - levels if coding.is_adherence else levels)
    if callable(rule):
        return Prescription(coding, coding.code(_by_row(rule, rows, name)))
    coded = coding.code(rule)
    levels = coded[rows.period] if coded.ndim else np.broadcast_to(coded, rows.period.shape)
    return Prescription(coding, levels)


def rules_in(rule: StatedRule) -> tuple[StatedRule, ...]:
    """One for each treatment."""
    return rule.rules if isinstance(rule, JointRule) else (rule,)


def together(each: Sequence[Prescription], coding: TreatmentCoding) -> Prescription:
    """From a prescription for each treatment."""
    if not isinstance(coding, JointCoding):
        return each[0]
    if all(x.chances is None for x in each):
        return Prescription(coding, coding.joined([np.asarray(x.levels) for x in each]))
    options = [
        x.chances or {a: np.where(np.isnan(x.levels), np.nan, x.levels == a) for a in levels}  # type: ignore
        for x, levels in zip(each, coding.levels, strict=True)
    ]
    chances = {}
    for chosen in itertools.product(*(option.items() for option in options)):
        code = coding.joined([np.array([level]) for level, _ in chosen])
        chances[float(code[0])] = np.asarray(math.prod(chance for _, chance in chosen))
    return Prescription(coding, chances=chances)


def _each_treatment(
    rule: JointRule, rows: RuleInputs, coding: TreatmentCoding, name: str
) -> Prescription:
    assert isinstance(coding, JointCoding)

    def own(j: int) -> RuleInputs:
        if (both := rows.treatments) is None:
            return rows
        return rows._replace(treatments=lambda: tuple(coding.split(x)[j] for x in both()))  # type: ignore

    pairs = enumerate(zip(rule.rules, coding.parts, strict=True))
    return together([prescribe(x, own(j), part, name) for j, (x, part) in pairs], coding)


def functions_in(rule: StatedRule) -> list[Callable[[pd.DataFrame], Any]]:
    """The functions of the data frame that a rule holds."""
    return [part for x in rules_in(rule) for part in _parts(x) if callable(part)]


def expressions_in(rule: StatedRule) -> list[str]:
    """The columns and expressions that a rule holds."""
    stated = (x for x in rules_in(rule) if not isinstance(x, str))
    return [part for x in stated for part in _parts(x) if isinstance(part, str)]


def modifications_in(rule: StatedRule) -> list[str | RowFunction]:
    """Those of its functions and expressions that may read the row's own treatment."""
    return [x.rule for x in rules_in(rule) if isinstance(x, ModifiedRegime)]


def is_static(rule: object) -> bool:
    """Whether a rule is a level, or a list with one for each period."""
    if isinstance(rule, JointRule):
        return all(map(is_static, rule.rules))
    return not (callable(rule) or dataclasses.is_dataclass(rule))


def reads_natural_value(rule: object) -> bool:
    """Whether what a rule gives may depend on the treatment that the row would have had."""
    if isinstance(rule, JointRule):
        return any(map(reads_natural_value, rule.rules))
    if isinstance(rule, GracePeriod):
        return not rule.stay or (allows_a_wait(rule) and not rule.uniform)
    return isinstance(rule, ModifiedRegime)


def condition_of(grace: GracePeriod, rows: RuleInputs) -> np.ndarray:
    """1 in the rows in which `when` holds, 0 in the others, and NaN where it is not known."""
    if grace.when is None:
        return np.ones(len(rows.period))
    values = _by_row(grace.when, rows, "grace period")
    missing = pd.isna(values)
    values = np.where(missing, 0, values)
    if np.any(other := (values != 0) & (values != 1)):
        raise SpecificationError(
            f"when= must be true or false in each row, but it gives {show(values[first(other)])}. "
            "Write a comparison, such as 'cd4 < 350'."
        )
    return np.where(missing, np.nan, values == 1)


def within_grace_period(
    grace: GracePeriod, chance: np.ndarray, coding: TreatmentCoding
) -> Prescription:
    """From each row's chance of treatment."""
    if grace.uniform and allows_a_wait(grace):
        return Prescription(coding, chances={1.0: chance, 0.0: 1 - chance})
    return Prescription(coding, chance)


def _grace_period(grace: GracePeriod, rows: RuleInputs, coding: TreatmentCoding) -> Prescription:
    assert rows.treatments is not None
    (taken, natural), holds = rows.treatments(), condition_of(grace, rows)
    entry = np.arange(len(holds)) - rows.period

    def so_far(marked: np.ndarray) -> np.ndarray:
        total = np.cumsum(marked)
        return total - (total - marked)[entry]

    begun = so_far(holds == 1) > 0
    elapsed = np.where(so_far(np.isnan(holds) & ~begun) > 0, np.nan, so_far(begun))
    started = so_far(taken == 1) > (taken == 1)
    return within_grace_period(grace, chance_of_treatment(grace, elapsed, started, natural), coding)


def _by_row(given: str | RowFunction, rows: RuleInputs, name: str) -> np.ndarray:
    if isinstance(given, str):
        return np.asarray(rows.evaluate(given))
    table = rows.table()
    return per_row(given(table.copy(deep=False)), table, f"The {name}'s function", "level")


def _parts(rule: StatedRule) -> Iterator[Any]:
    given: Any = rule
    if isinstance(rule, GracePeriod | ModifiedRegime):
        given = rule.when if isinstance(rule, GracePeriod) else rule.rule
    if isinstance(rule, RandomRegime | Known):
        given = rule.probabilities if isinstance(rule, RandomRegime) else rule.probability
    yield from given.values() if isinstance(given, Mapping) else [given]


def _chances(
    given: Any, rows: RuleInputs, coding: TreatmentCoding, name: str
) -> dict[float, np.ndarray]:
    """From a dict by level, or from a function that returns a column for each level."""
    reads_table = callable(given) or any(map(callable, given.values()))
    table = rows.table() if reads_table else pd.DataFrame(index=pd.RangeIndex(len(rows.period)))
    if callable(given):
        given = given(table.copy())
        if not isinstance(given, pd.DataFrame | Mapping):
            raise SpecificationError(
                f"The {name}'s function must return a data frame with a column of probabilities "
                f"for each level, not a {type(given).__name__}."
            )
    chances: dict[float, np.ndarray] = {}
    for level, value in given.items():
        what = f"The {name}'s probability of level {show(level)}"
        if isinstance(value, str):
            value = rows.evaluate(value)
        elif callable(value):
            value = value(table.copy())
        values = per_row(value, table, what, "number")
        try:
            numbers = np.where(pd.isna(values), np.nan, values).astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must be a number, not {values[0]!r}.") from None
        code = float(coding.code(level))
        chances[code] = chances.get(code, 0.0) + numbers
    return chances
