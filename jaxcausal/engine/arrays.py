"""Containers that carry an estimator's arrays into compiled code as arguments.

A subclass of `Arrays` is a frozen dataclass and a JAX pytree. A plain field holds arrays (or dicts,
tuples or other `Arrays` of them) whose first axis runs over subjects, so the engine can pad and
shard them. `by_subject`, `shared`, `static` and `descriptive` declare the other kinds.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax

Array = Any  # a NumPy array on the host, a JAX array or tracer on a device
T = TypeVar("T")


def by_subject(*, axis: int, default: Any = dataclasses.MISSING) -> Any:
    """Arrays whose subjects lie along `axis`."""
    return dataclasses.field(default=default, metadata={"axis": axis})


def shared(*, default: Any = dataclasses.MISSING) -> Any:
    """Numbers or arrays with no subject axis. Changing their values compiles nothing."""
    return dataclasses.field(default=default, metadata={"axis": None})


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A hashable option. Each distinct value is compiled apart."""
    return dataclasses.field(default=default, metadata={"kind": "static"})


def descriptive(*, default: Any = dataclasses.MISSING) -> Any:
    """Names and other notes for reporting. Compiled code sees None."""
    return dataclasses.field(default=default, metadata={"kind": "descriptive"})


def derived() -> Any:
    """An inherited field that a subclass works out from its others, in `__getattr__`."""
    return dataclasses.field(init=False, metadata={"kind": "derived"})


def _fields(container: type, kind: str | None) -> tuple[dataclasses.Field, ...]:
    return tuple(f for f in dataclasses.fields(container) if f.metadata.get("kind") == kind)


@dataclass_transform(
    frozen_default=True,
    kw_only_default=True,
    field_specifiers=(by_subject, shared, static, descriptive, derived),
)
class Arrays:
    """Base of every container of arrays."""

    _array_fields: ClassVar[tuple[dataclasses.Field, ...]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        cls._array_fields = _fields(cls, None)
        data, options, notes = (
            [f.name for f in _fields(cls, kind)] for kind in (None, "static", "descriptive")
        )

        def flatten(self: Arrays) -> tuple[list, tuple]:
            return [getattr(self, n) for n in data], tuple(getattr(self, n) for n in options)

        def unflatten(values: tuple, children: Any) -> Arrays:
            self = object.__new__(cls)
            self.__dict__.update(dict.fromkeys(notes))
            self.__dict__.update(zip(data + options, (*children, *values), strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self: T, **changes: Any) -> T:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def map_arrays(function: Callable[[Any, int | None], Any], tree: Any, axis: int | None = 0) -> Any:
    """Apply `function(array, subject_axis)` to every array, keeping the descriptive fields."""
    if isinstance(tree, Arrays):
        return tree.replace(
            **{
                f.name: map_arrays(function, getattr(tree, f.name), f.metadata.get("axis", axis))
                for f in tree._array_fields
            }
        )
    if isinstance(tree, dict):
        return {key: map_arrays(function, value, axis) for key, value in tree.items()}
    if isinstance(tree, tuple | list):
        return tuple(map_arrays(function, value, axis) for value in tree)
    return None if tree is None else function(tree, axis)


def find(kind: type[T], tree: Any) -> Iterator[T]:
    """Every container of the given class inside `tree`, outermost first."""
    if isinstance(tree, kind):
        yield tree
    if isinstance(tree, Arrays):
        tree = [getattr(tree, f.name) for f in tree._array_fields]
    if isinstance(tree, dict):
        tree = list(tree.values())
    if isinstance(tree, tuple | list):
        for child in tree:
            yield from find(kind, child)


def map_containers(kind: type[T], function: Callable[[T], T], tree: Any) -> Any:
    """Replace each outermost container of the given class."""
    if isinstance(tree, kind):
        return function(tree)
    inside = functools.partial(map_containers, kind, function)
    if isinstance(tree, Arrays):
        return tree.replace(**{f.name: inside(getattr(tree, f.name)) for f in tree._array_fields})
    if isinstance(tree, dict):
        return {key: inside(value) for key, value in tree.items()}
    return tuple(map(inside, tree)) if isinstance(tree, tuple | list) else tree
