"""A regime for several treatments at once: a rule for each."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcausal.errors import SpecificationError
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.random_regime import RandomRegime


@dataclasses.dataclass(frozen=True)
class JointRule:
    """The rules are in the order of the treatments. Random ones draw independently."""

    rules: tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class _OneColumn:
    """One treatment's share in a function that sets them all."""

    function: Callable[[pd.DataFrame], Any]
    names: tuple[str, ...]
    name: str

    def __call__(self, rows: pd.DataFrame) -> Any:
        given = self.function(rows)
        if isinstance(given, tuple) and len(given) == len(self.names):
            return given[self.names.index(self.name)]
        if isinstance(given, pd.DataFrame | Mapping) and all(x in given for x in self.names):
            return given[self.name]
        raise SpecificationError(
            "The regime's function must set every treatment, so it must return a data frame or a "
            f"dict with {' and '.join(map(repr, self.names))}."
        )


def joint_regimes(given: Any, names: tuple[str, ...], periods: int) -> Any:
    """`regime=` with each regime as a `JointRule`, inside any dicts by name or by arm."""
    if isinstance(given, JointRule):
        return given
    if isinstance(given, Mapping) and _names_regimes(given, names):
        return {key: joint_regimes(x, names, periods) for key, x in given.items()}
    rules = _by_treatment(given, names, periods)
    if rules is None or any(isinstance(x, MixedRegime | Mapping) for x in rules):
        example = ", ".join(f"{name!r}: {int(i == 0)}" for i, name in enumerate(names))
        raise SpecificationError(
            f"The data have the treatments {' and '.join(map(repr, names))}, so a regime must give "
            f"each a rule, as in {{{example}}}. A rule may be of any kind but a MixedRegime, and "
            f"jc.ModifiedRegime({names[-1]!r}) leaves {names[-1]!r} as it is."
        )
    return JointRule(rules)


def _names_regimes(given: Mapping[Any, Any], names: tuple[str, ...]) -> bool:
    """A regime may be named after a treatment, as in {"a": (1, 0), "b": (0, 1)}."""
    whole = any(isinstance(x, Mapping | tuple) for x in given.values())
    return whole or given.keys().isdisjoint(names)


def _by_treatment(given: Any, names: tuple[str, ...], periods: int) -> tuple[Any, ...] | None:
    if isinstance(given, Mapping):
        return tuple(given[x] for x in names) if given.keys() == set(names) else None
    if isinstance(given, ModifiedRegime) and callable(given.rule):
        return tuple(ModifiedRegime(_OneColumn(given.rule, names, x)) for x in names)
    if isinstance(given, ModifiedRegime | GracePeriod | RandomRegime | MixedRegime):
        return None
    if callable(given):
        return tuple(_OneColumn(given, names, x) for x in names)
    if pd.api.types.is_scalar(given):
        return (given,) * len(names)
    plain = isinstance(given, tuple) and all(map(pd.api.types.is_scalar, given))
    by_period = len(given) == periods and not plain  # or so it might be meant
    return tuple(given) if len(given) == len(names) and not by_period else None
