"""Letting an edited model run on a program that is already compiled.

A small fit computes in a hundredth of the time that it takes to compile. So its program is given
spare columns, and then also serves the same model with other terms, or with fewer subjects.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import Any, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, find, map_containers
from jaxcausal.engine.compilation import always_optimises
from jaxcausal.engine.solver import Model

MOST_CELLS = 2**14  # subject-periods, with their padding
MOST_WASTE = 4  # a program serves down to this fraction of its subjects, and of its columns
MOST_FORMS = 256

M = TypeVar("M", bound=Model)


class Widenable(Arrays):
    """Holds a nuisance regression's columns. Columns of zeros after them change no fitted value."""

    @property
    def room_needed(self) -> dict[str, int]:
        """The regression's name with its number of columns; empty if it cannot take spare ones."""
        raise TypeError(f"{type(self).__name__} does not define room_needed")

    def widened(self, spare: int) -> Self:
        """With this many spare columns, whose reported coefficients are NaN."""
        raise TypeError(f"{type(self).__name__} does not define widened()")


def with_zeros(array: Array, spare: int, *axes: int) -> np.ndarray:
    return np.pad(array, [(0, spare * (axis in axes)) for axis in range(array.ndim)])


class Room(NamedTuple):
    subjects: int
    columns: Mapping[str, int]  # by regression

    def serves(self, needed: Room, own: Room) -> bool:
        """For a model that has these needs, and would otherwise get its `own` room."""
        return needed.subjects <= self.subjects <= MOST_WASTE * own.subjects and all(
            count <= self.columns.get(name, 0) <= MOST_WASTE * own.columns[name]
            for name, count in needed.columns.items()
        )

    def filled(self, model: M) -> M:
        def widen(part: Widenable) -> Widenable:
            for name, count in part.room_needed.items():
                if name in self.columns:
                    return part.widened(max(0, self.columns[name] - count))
            return part

        return map_containers(Widenable, widen, model)


_given: collections.OrderedDict[Any, list[Room]] = collections.OrderedDict()


def room_for(model: Model, subjects: int, periods: int) -> Room:
    """The first that was given to a model of this form and will serve, or else a new one."""
    columns: dict[str, int] = {}
    for name, count in (x for part in find(Widenable, model) for x in part.room_needed.items()):
        columns[name] = max(count, columns.get(name, 0))
    suits = columns and all(x.shares_programs for x in find(Model, model))
    if not suits or subjects * periods > MOST_CELLS or always_optimises():
        return Room(subjects, {})
    own = Room(subjects, {name: _with_spare(count) for name, count in columns.items()})
    form = (jax.tree.structure(model), periods)
    rooms = _given[form] = _given.pop(form, [])
    if len(_given) > MOST_FORMS:
        _given.popitem(last=False)
    for room in rooms:
        if room.serves(Room(subjects, columns), own):
            return room
    rooms.append(own)
    return own


def _with_spare(count: int) -> int:
    wanted = count + max(4, count // 2)
    return wanted + -wanted % 8
