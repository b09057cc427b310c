"""Where the studies come from: a simulator, or resamples of pilot data."""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.columns import show, unused
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.simulate.study import Study

StudyData: TypeAlias = Panel | Episodes
Data = TypeVar("Data", bound=StudyData)


class Simulator(Protocol):
    """Makes a study of size `n`, and the same one for the same seed."""

    def __call__(self, n: int, /, *, seed: int) -> Study | Panel | Episodes: ...


class Together(NamedTuple):
    """A panel that holds the subjects of several studies."""

    whole: Panel
    codes: list[np.ndarray]  # for each study, those that its subjects have in the whole


class StudySource(Protocol):
    def draw(self, n: int, seed: int) -> StudyData: ...

    def together(self, n: int, studies: Mapping[int, Panel]) -> Together:
        """For studies that it has drawn, by seed."""

    @property
    def size_name(self) -> str:
        """What n counts."""

    @property
    def description(self) -> str:
        """For the printout."""


def source_of(study: Simulator | Panel | Episodes) -> StudySource:
    if isinstance(study, Panel | Episodes):
        return PilotSource(study)
    if isinstance(study, Study):
        raise SpecificationError(
            "power() makes many studies, so give it the simulator itself, without calling it: "
            "jc.simulate.dropout_trial, or functools.partial(jc.simulate.dropout_trial, effect=2). "
            "To resample this one study as a pilot, give its data()."
        )
    try:
        inspect.signature(study).bind(100, seed=0)
    except TypeError as error:
        raise SpecificationError(
            "power() needs a function that can be called as study(n, seed=0), or pilot data as "
            f"jc.Panel(df, ...) or jc.Episodes(df, ...). Here {error}."
            if callable(study)
            else "power() needs a simulator, or pilot data as jc.Panel(df, ...) or "
            f"jc.Episodes(df, ...), not a {type(study).__name__}."
        ) from None
    return SimulatedSource(study)


@dataclasses.dataclass(frozen=True)
class SimulatedSource:
    simulator: Simulator
    size_name: str = "n"

    def draw(self, n: int, seed: int) -> StudyData:
        found = self.simulator(n, seed=seed)
        data = found.data() if isinstance(found, Study) else found
        if not isinstance(data, Panel | Episodes):
            raise SpecificationError(
                "The simulator must return jc.Panel(df, ...), jc.Episodes(df, ...) or a Study of "
                f"those, not a {type(data).__name__}."
            )
        return data

    def together(self, n: int, studies: Mapping[int, Panel]) -> Together:
        """They are laid end to end. No subject or cluster is in two of them."""
        panels = list(studies.values())
        data, roles = copy.copy(panels[0]), panels[0]._roles
        frame = pd.concat([x._frame for x in panels], ignore_index=True)
        ends = np.cumsum([0, *(len(x._subjects.ids) for x in panels)])
        placed = list(zip(panels, ends, strict=False))
        codes = np.concatenate([_subject_of_each_row(x) + first for x, first in placed])
        if roles.id is not None:
            frame[roles.id] = codes
        if roles.cluster is not None:  # a formula may read the column as it is
            units = np.concatenate([x._subjects.sample.units + first for x, first in placed])
            data._roles = dataclasses.replace(roles, cluster=(name := unused("cluster", frame)))
            frame[name] = units[codes]
        return Together(_arranged(data, frame), np.split(np.arange(ends[-1]), ends[1:-1]))

    @property
    def description(self) -> str:
        function = getattr(self.simulator, "func", self.simulator)  # as `functools.partial` has
        options = getattr(self.simulator, "keywords", {})
        name = getattr(function, "__name__", type(function).__name__)
        given = "".join(f", {key}={value!r}" for key, value in options.items())
        return f"They are simulated by {name}(n{given})."


@dataclasses.dataclass(frozen=True)
class PilotSource:
    """Draws n subjects or clusters with replacement from each arm. A repeat counts as a new one."""

    pilot: StudyData

    def draw(self, n: int, seed: int) -> StudyData:
        pilot, roles, (rows, unit) = self.pilot, self.pilot._roles, self._drawn(n, seed)
        frame = pilot._frame.take(rows).reset_index(drop=True)
        if roles.cluster is not None:
            frame[roles.cluster] = unit
        if roles.id is not None:
            frame[roles.id] = pd.factorize(unit * len(pilot._subjects.ids) + self._codes[rows])[0]
        data = copy.copy(pilot)
        if isinstance(data, Panel) and data._reasons is not None:
            data._reasons = data._reasons[rows]
        data = _arranged(data, frame)
        if isinstance(data, Panel) and isinstance(pilot, Panel):
            for period in pilot.periods.difference(data.periods):
                raise DataError(f"Nobody in this resample has a row at time {show(period)}.")
        return data

    def together(self, n: int, studies: Mapping[int, Panel]) -> Together:
        """The pilot holds them all."""
        assert isinstance(self.pilot, Panel)
        codes = [np.zeros(len(x._subjects.ids), int) for x in studies.values()]
        for own, (seed, study) in zip(codes, studies.items(), strict=True):
            own[_subject_of_each_row(study)] = self._codes[self._drawn(n, seed)[0]]
        return Together(self.pilot, codes)

    @property
    def size_name(self) -> str:
        sample = self.pilot._subjects.sample
        units = "subjects" if sample.clusters is None else "clusters"
        return units + " an arm" * (len(sample.groups) > 1)

    @property
    def description(self) -> str:
        sample = self.pilot._subjects.sample
        return (
            f"They are resamples of the pilot's {sample.unit_count:,} {self.size_name.split()[0]}, "
            f"and n counts {self.size_name}. So the pilot's estimates are taken for the truth, and "
            "the Monte Carlo error leaves out their own."
        )

    def _drawn(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The pilot's rows that make up a study, and the number of the draw that took each."""
        generator, groups = np.random.default_rng(seed), self.pilot._subjects.sample.groups
        each = [self._rows[unit] for group in groups for unit in generator.choice(group, n)]
        return np.concatenate(each), np.repeat(np.arange(len(each)), list(map(len, each)))

    @functools.cached_property
    def _codes(self) -> np.ndarray:
        return _subject_of_each_row(self.pilot)

    @functools.cached_property
    def _rows(self) -> dict[int, np.ndarray]:
        """Those of each unit."""
        units = self.pilot._subjects.sample.units[self._codes]
        return pd.Series(units).groupby(units).indices  # type: ignore[return-value]


def _subject_of_each_row(data: StudyData) -> np.ndarray:
    if data._roles.id is None:
        return np.arange(len(data._frame))
    return data._subjects.ids.get_indexer(pd.Index(data._frame[data._roles.id]))


def _arranged(data: Data, frame: pd.DataFrame) -> Data:
    """Gives a copy of some data other rows, in the same roles."""
    data._frame, data._conversions = frame, ()
    if isinstance(data, Panel):
        data._arrange(Hosts())
    else:
        data._arrange()
    return data
