"""Declaring a keyword, with all that makes a value of it valid.

A keyword whose type lists its values, as `Literal` and `bool` do, needs nothing more.
"""

from __future__ import annotations

import dataclasses
import types
import typing
from collections.abc import Callable, Iterator
from typing import Any, Literal

from jaxcausal.analysis.specification import Specification
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.outcomes.base import Outcome
from jaxcausal.results.intervals.inference import checked_count

Validator = Callable[[str, Any], object]  # given the keyword's name and its value


@dataclasses.dataclass(frozen=True)
class Declaration:
    """None of this applies to a keyword that is left at a default of None.

    Attributes:
        validator: Raises if the value is not valid.
        converter: Does so too, and gives the value to keep.
        only_for: The kinds of outcome for which it has a meaning, if not all.
        otherwise: The refusal for any other kind. It may hold {name} and {value}.
    """

    validator: Validator | None = None
    converter: Validator | None = None
    only_for: tuple[type[Outcome], ...] = ()
    otherwise: str = ""


def keyword(
    default: object = None,
    *,
    validator: Validator | None = None,
    converter: Validator | None = None,
    only_for: tuple[type[Outcome], ...] = (),
    otherwise: str = "",
) -> Any:
    """A field with this default and this `Declaration`."""
    declared = Declaration(validator, converter, only_for, otherwise)
    return dataclasses.field(default=default, metadata={Declaration: declared})


def at_least(least: int) -> Validator:
    """For a whole number."""
    return lambda name, value: checked_count(name, value, least)


def validate(estimator: Specification, hints: dict[str, object]) -> None:
    """Hold each keyword to its type's list of values, and to its declaration."""
    for name, hint in hints.items():
        _require_listed(name, getattr(estimator, name), hint)
    for name, value, declared in _given(estimator):
        if declared.validator is not None:
            declared.validator(name, value)
        if declared.converter is not None:
            object.__setattr__(estimator, name, declared.converter(name, value))


def require_meaningful(estimator: Specification, kind: type[Outcome]) -> None:
    """Refuse a keyword that is for another kind of outcome."""
    for name, value, declared in _given(estimator):
        if declared.only_for and kind not in declared.only_for:
            raise SpecificationError(declared.otherwise.format(name=name, value=value))


def _given(estimator: Specification) -> Iterator[tuple[str, object, Declaration]]:
    for field in dataclasses.fields(estimator):
        value = getattr(estimator, field.name)
        if Declaration in field.metadata and not (value is None and field.default is None):
            yield field.name, value, field.metadata[Declaration]


def _require_listed(name: str, value: object, hint: object) -> None:
    """A type that lists some texts, and allows numbers or functions too, binds text only."""
    is_union = typing.get_origin(hint) in (typing.Union, types.UnionType)
    listed: list[object] = []
    others = []
    for member in typing.get_args(hint) if is_union else (hint,):
        if member is types.NoneType:
            listed.insert(0, None)
        elif member is bool:
            listed += [True, False]
        elif typing.get_origin(member) is Literal:
            listed += typing.get_args(member)
        else:
            others.append(member)
    texts = [x for x in listed if isinstance(x, str)]
    if not others:
        one_of(name, value, listed)
    elif texts and isinstance(value, str) and str not in others:
        one_of(name, value, texts)
