"""The part of each study, cut from a part that holds one arm of them all."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.cuts import Cuts, LeftOut
from jaxcausal.engine.solver import Settings
from jaxcausal.simulate.power.support import BatchSupport


@dataclasses.dataclass(frozen=True, kw_only=True)
class CutPart(Part):
    """One study's part. Its `problem` and its `setup` are those of all the studies."""

    whole: Part
    without: dict[int, np.ndarray]  # its targets, by the unit that is left out

    @property
    def covariate_count(self) -> float:  # type: ignore[override]
        return self.whole.covariate_count

    def changes(self, units: np.ndarray, weights: np.ndarray, settings: Settings) -> np.ndarray:
        """Its refits have been made beforehand. A unit of another arm changes nothing."""
        targets = self.solution.targets
        return targets - np.array([self.without.get(unit, targets) for unit in units.tolist()])

    @property
    def has_every_refit(self) -> bool:
        return bool(np.isfinite(list(self.without.values())).all())


class CutWhole:
    """A part, solved for each of some studies, which are given as their subjects' codes in it."""

    def __init__(self, whole: Part, studies: Sequence[np.ndarray]) -> None:
        position = np.full(max(x.max() for x in (whole.members, *studies)) + 1, -1)
        position[whole.members] = np.arange(len(whole.members))
        members = [np.flatnonzero(position[codes] >= 0) for codes in studies]
        self._places = [position[codes[own]] for codes, own in zip(studies, members, strict=True)]
        self._cuts = Cuts(whole.problem, self._places, whole.settings, whole.solution.roots)
        self._support = BatchSupport(whole)
        shared = {x.name: getattr(whole, x.name) for x in dataclasses.fields(whole)}
        del shared["members"], shared["solution"]
        self.parts = [
            CutPart(**shared, members=own, solution=solution, whole=whole, without={})
            for own, solution in zip(members, self._cuts.solutions, strict=True)
        ]

    def supports(self, study: int) -> bool:
        return self._support.holds_in(self.parts[study].solution, self._places[study])

    def refit(
        self, wanted: Mapping[int, Sequence[np.ndarray]], units: Mapping[int, np.ndarray]
    ) -> None:
        """By study: leave out the `wanted` of each arm in turn, given all its subjects' `units`."""
        left_out = [
            LeftOut(study, own, chosen)
            for study, by_arm in wanted.items()
            for own in [units[study][self.parts[study].members]]
            for asked in by_arm
            if len(chosen := asked[(asked[:, None] == own).any(axis=1)])
        ]
        for each, targets in zip(left_out, self._cuts.refits(left_out), strict=True):
            self.parts[each.study].without.update(zip(each.chosen.tolist(), targets, strict=True))
