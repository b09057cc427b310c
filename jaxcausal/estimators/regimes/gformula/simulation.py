"""The Monte Carlo integral of the g-formula, in batches of bounded size."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcausal.engine.compilation import Program, compiled
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.runtime import computing, cores, on_each_core
from jaxcausal.errors import ConvergenceError, JaxCausalError
from jaxcausal.estimators.regimes.gformula import gradient, planning, stepping
from jaxcausal.estimators.regimes.gformula.batches import PathBatch, PathLayout
from jaxcausal.estimators.regimes.gformula.planning import Course, Planned
from jaxcausal.estimators.regimes.gformula.terms.codebook import decoded
from jaxcausal.estimators.regimes.gformula.traced import controls, walking
from jaxcausal.estimators.regimes.gformula.traced.plan import Walk
from jaxcausal.estimators.regimes.gformula.traced.slopes import PeriodSlopes
from jaxcausal.formulas.rows import Values
from jaxcausal.processes.confounding.bias import IMPOSSIBLE

WINDOWS = (1, 2, 8)  # how few periods a regime's function is first offered
# Up to these sizes, optimising the machine code takes longer than it saves.
SMALL_STUDY = 2**14  # subjects by periods
SMALL_SIMULATION = 2**18  # paths by periods
REPLICATES_AT_ONCE = 25


class SimulationResult(NamedTuple):
    """The outputs are the mean outcome; or the expected events of each kind in each period."""

    means: np.ndarray  # subjects by outputs
    gradient: np.ndarray  # outputs by parameters
    outside: dict[str, float]  # the share of a covariate's draws beyond its observed range
    pairs: np.ndarray  # their means: the outputs at `places`, by pairs by subjects by groups
    places: np.ndarray
    shares: np.ndarray  # of those subjects

    def noise(self, rows: np.ndarray) -> np.ndarray:
        """Pairs of paths by rows. Squares sum to the Monte Carlo variance of `rows @ outputs`."""
        values = np.tensordot(rows[:, self.places], self.pairs, 1)
        count = values.shape[1] * values.shape[3]
        values -= values.mean(axis=(1, 3), keepdims=True)
        values *= self.shares[:, None] / np.sqrt(max(1, count * (count - 1)))
        return values.reshape(len(rows), -1).T


class SimulatedRows(NamedTuple):
    """One period of a batch, by path."""

    columns: dict[str, Values]
    predicted: list[np.ndarray]  # the hazards or means, or in the last period the expected outcome
    watched: list[np.ndarray]  # the chance under each of those laws


@dataclasses.dataclass(frozen=True, kw_only=True)
class Simulation(Course):
    inside: np.ndarray | None  # the subgroup that the results are for
    random: bool  # something is drawn
    simulations: int
    arm_sizes: tuple[int, ...]  # of the whole study, whose arms share their programs
    windows: list[int | None] = dataclasses.field(default_factory=lambda: [*WINDOWS, None])

    @functools.cached_property
    def planned(self) -> Planned:
        return planning.planned(self)

    @property
    def layout(self) -> PathLayout:
        return self._layout(len(self.baseline.order))

    @property
    def size(self) -> int:
        return self.layout.each * len(self.baseline.order)

    @property
    def outputs(self) -> int:
        return len(self.outcomes) * len(self.baseline.periods) if self.has_events else 1

    @property
    def parameter_count(self) -> int:
        return sum(law.size for law in self.laws)

    def batches(self, devices: Devices) -> list[PathBatch]:
        return list(self.layout.batches(list(map(self._layout, self.arm_sizes)), devices))

    def runs_side_by_side(self, devices: Devices) -> bool:
        """Whether each core may take a run. A user's function is called from one thread alone."""
        return devices.is_one_cpu and self.layout.is_light and not self.planned.needs_pandas

    def within_subgroup(self, weights: np.ndarray) -> np.ndarray:
        """The subjects' shares in the results. They are NaN if none of them has any weight."""
        weights = weights if self.inside is None else weights * self.inside
        total = weights.sum(axis=-1, keepdims=True)
        return weights / np.where(total > 0, total, np.nan)

    def prepare(self, devices: Devices) -> None:
        """Compile what `run` will need."""
        batch, subjects = self.batches(devices)[0], len(self.baseline.order)
        walk = self._walk(batch, np.zeros(self.parameter_count), np.zeros(subjects), "slopes")

        def prepare_second_half(shapes: walking.Walked) -> None:
            if devices.mesh is None:
                records = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes.records)
                self._compiled(controls.adjusted).executable(*self._halfway(batch, walk, records))

        with computing():
            if self.planned.needs_pandas:
                state, answers = stepping.before_first_period(self.planned, batch, walk)
                step = self._compiled(walking.through_one_period)
                step.executable(walk, state, np.uint32(0), answers)
            else:
                whole = self._compiled(walking.through_all_periods)
                whole.executable(walk, meanwhile=prepare_second_half)

    def run(
        self, theta: np.ndarray, weights: np.ndarray, devices: Devices, *, slopes: bool = True
    ) -> SimulationResult:
        """The g-formula at the parameters `theta`, with the subjects' first rows so weighted."""
        shares = self.within_subgroup(weights)[self.baseline.order]
        if np.isnan(shares).any():
            raise ConvergenceError("Nobody in the subgroup has any weight.")
        periods = len(self.baseline.periods)
        while self.regime.reads_table and (window := self.windows[0]) is not None:
            if 4 * window <= periods:
                with contextlib.suppress(JaxCausalError):
                    return self._run(theta, shares, devices, slopes, window)
            self.windows.pop(0)
        return self._run(theta, shares, devices, slopes, None)

    def replicates(self, thetas: np.ndarray, weights: np.ndarray, devices: Devices) -> np.ndarray:
        """The outputs for each row of both. They are NaN where the simulation does not converge."""
        shares, found = self.within_subgroup(weights), np.full((len(thetas), self.outputs), np.nan)
        if len(thetas) and not self.planned.needs_pandas:
            found[:] = 0.0
            for batch in self.batches(devices):
                found[:, self._places] += self._replicates(batch, thetas, shares)
        for i, theta in enumerate(thetas):
            if np.isnan(found[i]).any():
                with contextlib.suppress(ConvergenceError):
                    found[i] = shares[i] @ self.run(theta, weights[i], devices, slopes=False).means
            elif self.bias is not None and not self.bias.is_possible(theta, found[i]):
                found[i] = np.nan
        return found

    def rows(self, batch: PathBatch, theta: np.ndarray) -> Iterator[SimulatedRows]:
        """Those of each period."""
        with computing():
            walk = self._walk(batch, theta, np.zeros(len(self.baseline.order)), "rows")
            found = jax.tree.map(batch.fetched, self._walked(batch, walk, None).records.rows)
        for period in range(self.last + 1):
            shown, predicted, watched = ([x[period] for x in arrays] for arrays in found)
            pairs = zip(self.planned.shown.items(), shown, strict=True)
            columns = {name: decoded(x, value.book) for (name, value), x in pairs}
            yield SimulatedRows(columns, predicted, watched)

    def _layout(self, subjects: int) -> PathLayout:
        table = self.regime.reads_table * self.baseline.frame.shape[1] // 4
        hazards = len(self.outcomes) * self.has_events
        draws = len(self.baseline.periods) * (
            len(self.covariates) + len(self.natural) + hazards + 1 + table
        )
        return PathLayout.of(subjects, self.simulations if self.random else None, draws)

    def _compiled(self, program: Callable[..., Any], runs: int = 1) -> Program:
        rows, periods = len(self.baseline.order), self.last + 1
        small = rows * periods <= SMALL_STUDY and runs * self.size * periods <= SMALL_SIMULATION
        return compiled(program, small=small)

    def _walk(self, batch: PathBatch, theta: np.ndarray, shares: np.ndarray, wanted: Any) -> Walk:
        return Walk(
            plan=self.planned.plan,
            batch=batch.arrays(self.planned.first, shares),
            coefficients=tuple(law.coefficients(theta) for law in self.laws),
            wanted=wanted,
        )

    def _walked(self, batch: PathBatch, walk: Walk, window: int | None) -> walking.Walked:
        """After a fault it is taken again with pandas, to say what is wrong."""
        if not self.planned.needs_pandas:
            walked = self._compiled(walking.through_all_periods)(walk)
            if not np.asarray(walked.faulty).any():
                return walked
        step = self._compiled(walking.through_one_period)
        return stepping.with_pandas(self, self.planned, batch, walk, step, window)

    def _controls(self, batch: PathBatch) -> controls.Controls:
        """Their limit is rounded down, so that batches of about one size share their programs."""
        most = batch.size // controls.PATHS_PER_CONTROL
        return controls.Controls(most=min(most - most % 10, controls.MOST_CONTROLS))

    def _halfway(self, batch: PathBatch, walk: Walk, records: walking.Record) -> tuple[Any, ...]:
        """The arguments of `controls.adjusted`."""
        return records, walk.batch.replace(first={}), self._controls(batch)

    def _run(
        self,
        theta: np.ndarray,
        shares: np.ndarray,
        devices: Devices,
        slopes: bool,
        window: int | None,
    ) -> SimulationResult:
        layout, order = self.layout, self.baseline.order
        places, pairs, outside = self._places, [], dict.fromkeys(self.ranges, 0.0)
        means, total = np.zeros((len(order), self.outputs)), np.zeros((self.outputs, len(theta)))
        for batch in self.batches(devices):
            with computing():
                walk = self._walk(batch, theta, shares, "slopes" if slopes else "means")
                records, beyond, _ = self._walked(batch, walk, window)
                found = self._compiled(controls.adjusted)(*self._halfway(batch, walk, records))
                pairs.append(batch.joined(found.pairs))
                if records.slopes is not None:
                    total[places] += self._gradient(batch, walk, records.slopes, found)
                for name, counts in beyond.items():
                    outside[name] += batch.fetched(counts).sum() / (self.size * max(self.last, 1))
            del records, found
        values = np.concatenate(pairs, axis=2).reshape(-1, layout.pairs, len(order), layout.groups)
        means[np.ix_(order, places)] = values.mean(axis=(1, 3)).T
        if self.bias is not None and not self.bias.is_possible(theta, shares @ means[order]):
            raise ConvergenceError(IMPOSSIBLE)
        return SimulationResult(means, total, outside, values, places, shares)

    def _gradient(
        self, batch: PathBatch, walk: Walk, own: PeriodSlopes, found: controls.Adjusted
    ) -> np.ndarray:
        own = batch.total(own._replace(likelihood={}, onward={}))
        totals = batch.total(found._replace(pairs=None))
        totals = totals._replace(coefficients=batch.by_device(found.coefficients)[0])
        return gradient.gathered(walk, self.laws, own, totals, self.parameter_count)

    def _replicates(self, batch: PathBatch, thetas: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """One batch's part in them. A CPU takes some on each core."""
        count, at_once = len(thetas), batch.devices.is_one_cpu
        step = min(REPLICATES_AT_ONCE, -(-count // cores()))
        shares = shares[:, self.baseline.order] / self.layout.each
        with computing():
            walk, calls = self._walk(batch, thetas[0], shares[0], "means"), []
            for first in range(0, count, step):
                rows = np.minimum(np.arange(first, first + REPLICATES_AT_ONCE), count - 1)
                own = tuple(law.coefficients(thetas[rows]) for law in self.laws)
                real = np.int32(min(step, count - first))
                calls.append((walk, self._controls(batch), batch.by_group(shares[rows]), real, own))
            program = self._compiled(controls.replicates, REPLICATES_AT_ONCE).executable(*calls[0])

            def call(arguments: tuple[Any, ...]) -> np.ndarray:
                return batch.total(program(*arguments))[: arguments[3]]

            return np.concatenate(on_each_core(call, calls) if at_once else list(map(call, calls)))

    @property
    def _places(self) -> np.ndarray:
        """Among the outputs, of those that are simulated, which run over periods and then kinds."""
        every = np.arange(self.outputs).reshape(len(self.outcomes), -1)
        return every[:, : self.last + 1].T.ravel()
