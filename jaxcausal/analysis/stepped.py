"""The parts of a model that jump as its nuisance coefficients move."""

from __future__ import annotations

from typing import Self

from jaxcausal.engine.arrays import Arrays
from jaxcausal.engine.notes import Notes


class Stepped(Arrays):
    """A step function of the data, with the derivative of a smoothed version.

    A bootstrap may take the steps as they come. To leave out one unit, though, moves the few
    subjects nearest a step across it every time, which would swamp that unit's own influence.
    """

    def held(self, notes: Notes) -> Self:
        """With its steps where the fit with these notes had them, so that it moves smoothly."""
        raise TypeError(f"{type(self).__name__} does not define held()")
