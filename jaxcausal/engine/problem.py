"""Solving a model: at its data, along a path or a grid, or under other weights. NumPy comes out."""

from __future__ import annotations

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcausal.engine import paths, programs, recursions, spans
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.compilation import Program, compiled
from jaxcausal.engine.devices import is_large
from jaxcausal.engine.newton import Root, Status
from jaxcausal.engine.notes import Notes
from jaxcausal.engine.placement import PlacedModel
from jaxcausal.engine.runtime import computing, cores, on_each_core
from jaxcausal.engine.solver import Model, Settings

ACCELERATOR_BATCHES = (8, 64, 512)  # replicates or grid points
QUEUED = 2  # batches that wait on an accelerator while it works
GRID_CELLS = 2**14  # subject-periods in a batch of grid points on a CPU
IN_TURN_CELLS = 2**10  # from here, a CPU is faster at one replicate at a time
DRAWN_CELLS = 2**13  # from here, a resample leaves out those whom it did not draw
DRAWN_SHARE = 43 / 64  # of the subjects: a bootstrap draws about 63%
ALONE_CELLS = 2**21  # from here, calls run one at a time
REFITTED_CELLS = 2**20  # subject-periods by times: up to here, a few fits beat a compilation
FEW_POINTS = 32  # of a grid: up to here, the fit's own programs may beat compiling one for batches
FEW_TIMES = 8  # up to here, a backward pass for each is no slower than one that carries them all
SEARCH_STEPS = 32  # a step function is evaluated about this many times as often as a smooth one
# Up to these sizes, optimising the machine code takes longer than it saves.
SMALL_CELLS: dict[Any, int] = {
    programs.solve: 2**14,
    programs.rescue: 2**14,
    programs.differentiate: 2**14,
    programs.grid: 2**13,
    paths.by_time: 2**12,
    paths.by_products: 2**12,
    spans.by_spans: 2**14,
    programs.replicates: 2**11,
    programs.replicates_in_turn: 2**11,
}


class Derivatives(NamedTuple):
    influence: np.ndarray  # subjects by quantities
    slopes: dict[str, np.ndarray]  # quantities by the terms of each sensitivity parameter


@dataclasses.dataclass(frozen=True)
class Solution:
    """One solve. `influence` is subjects by targets, or None for a step function or if `wide`."""

    targets: np.ndarray
    influence: np.ndarray | None
    slopes: dict[str, np.ndarray]
    solved: bool
    roots: dict[str, Any]
    notes: Notes
    reports: dict[str, np.ndarray]
    differentiate: Callable[[np.ndarray], Derivatives] | None = None  # a wide model's `along`

    def along(self, rows: np.ndarray) -> Derivatives:
        """The influence functions and the slopes of `rows @ targets`."""
        if self.differentiate is not None:
            return self.differentiate(rows)
        assert self.influence is not None
        slopes = {name: rows @ value for name, value in self.slopes.items()}
        return Derivatives(self.influence @ rows.T, slopes)

    @property
    def stalled(self) -> bool:
        """Whether the first equation that failed may have a root that was not reached."""
        return any(status is not Status.INVALID for _, status in self.failures()[:1])

    def failures(self) -> list[tuple[str, Status]]:
        """The equations that failed, by name."""

        def walk(roots: dict[str, Any]) -> Iterator[tuple[str, Status]]:
            for name, root in roots.items():
                if not isinstance(root, Root):
                    yield from walk(root)
                elif np.any(root.status):
                    yield name, Status(int(np.max(root.status)))

        return list(walk(self.roots))


class Problem(PlacedModel):
    """Chooses the program that suits the size of the model, and runs it."""

    def with_model(self, model: Model) -> Problem:
        """The same subjects under another model, which may wrap or extend this one."""
        other = copy.copy(self)
        with computing():
            other._hold(model)
        return other

    def solve(
        self, settings: Settings, weights: np.ndarray | None = None, start: Any = None
    ) -> Solution:
        """Targets with their influence functions and slopes."""
        return self.differentiated(self.roots(settings, weights, start), settings, weights)

    def roots(
        self, settings: Settings, weights: np.ndarray | None = None, start: Any = None
    ) -> Solution:
        """The first half of `solve`, which has no derivatives."""
        with computing():
            arguments = self._arguments(settings, weights)

            def prepare_second_half(shapes: programs.Output) -> None:
                if self.model.smooth and self.devices.is_one_cpu:
                    roots = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes.roots)
                    count = shapes.targets.size
                    rows = np.zeros((1 if self._passes_apart else count, count))
                    self._compiled(programs.differentiate).executable(*arguments, roots, rows)

            whole = (*arguments, self._whole(start))
            executable = self._compiled(programs.solve).executable(
                *whole, meanwhile=prepare_second_half
            )
            found = self._solution(jax.tree.map(self.devices.get, executable(*whole)))
            if found.stalled and self.model.has_smooth_equations():
                output = self._compiled(programs.rescue)(*whole)
                return self._solution(jax.tree.map(self.devices.get, output))
            return found

    def begun(self, settings: Settings) -> Array:
        """Rough targets, or 0 if unsolved. The host does not wait for the device to find them."""
        with computing():
            return self._compiled(programs.rough_targets)(*self._arguments(settings, None))

    def refits(self, weights: np.ndarray, settings: Settings, start: Any) -> np.ndarray:
        """The targets under each of a few rows of weights, NaN where there is no solution.

        Given the `start` that the fit had, it runs the fit's own program, and compiles nothing.
        """
        with computing():

            def arguments(row: np.ndarray) -> tuple[Any, ...]:
                return *self._arguments(settings, row), self._whole(start)

            read = self._refitted_targets
            return np.array(self._call_each(programs.solve, arguments, list(weights), read))

    def _refitted_targets(self, output: programs.Output) -> np.ndarray:
        solved, targets = map(self.devices.get, (output.solved, output.targets))
        return np.where(solved, targets, np.nan)

    def differentiated(
        self, solution: Solution, settings: Settings, weights: np.ndarray | None = None
    ) -> Solution:
        """The second half. The roots may be those of another model with the same equations."""
        if not self.model.smooth:
            return solution
        with computing():
            arguments = (*self._arguments(settings, weights), self._whole(solution.roots))
        if self.model.wide:
            along = functools.partial(self._along, arguments)
            return dataclasses.replace(solution, differentiate=along)
        targets, (influence, slopes) = self._passes(arguments, np.eye(solution.targets.size))
        solved = solution.solved and bool(np.isfinite(influence).all())
        return dataclasses.replace(
            solution, targets=targets, influence=influence, slopes=slopes, solved=solved
        )

    def _arguments(self, settings: Settings, weights: np.ndarray | None) -> tuple[Any, ...]:
        mine = np.ones(self._local) if weights is None else self._mine(weights)
        return self._padded, self.sampling, self._weights(mine, 0), self._whole(settings)

    @property
    def is_slow(self) -> bool:
        """Whether one device takes so long over it that the host should go on meanwhile."""
        return is_large(self._cells) and self.devices.mesh is None

    @property
    def _passes_apart(self) -> bool:
        return self.model.wide or is_large(self._cells)

    def _along(self, arguments: tuple[Any, ...], rows: np.ndarray) -> Derivatives:
        return self._passes(arguments, rows)[1]

    def _passes(self, arguments: tuple[Any, ...], rows: np.ndarray) -> tuple[Array, Derivatives]:
        groups = np.split(np.asarray(rows, float), len(rows) if self._passes_apart else 1)
        with computing():
            passes = self._call_each(
                programs.differentiate, lambda own: (*arguments, self._whole(own)), groups
            )
        influence, slopes = jax.tree.map(lambda *x: np.concatenate(x), *(x[1:] for x in passes))
        return passes[0][0], Derivatives(influence[:, self._real].T, dict(slopes))

    def path(
        self, settings: Settings, roots: Any, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A `PathModel`'s values at the chosen times, and their influence: subjects by times."""
        with computing():
            arguments = (self._padded, self.sampling, *self._whole((settings, roots, chosen)))
            for way in self._ways(len(chosen)):
                found = jax.tree.map(self.devices.get, self._compiled(way)(*arguments))
                if found.exact:
                    return found.values, found.influence[:, self._real].T
        model = self.model
        assert isinstance(model, recursions.RecursivePath)
        gaps = int(model.last) - chosen
        each = [self.with_model(model.replace(earlier=gap)).solve(settings) for gap in gaps]
        values = [x.targets[0] if x.solved else np.nan for x in each]
        return np.array(values), np.hstack([x.along(np.eye(1)).influence for x in each])

    def _ways(self, times: int) -> list[Callable[..., paths.Path]]:
        """The programs to try, cheapest first. If none serves, each time is fitted apart."""
        model = self.model
        assert isinstance(model, paths.PathModel)
        if isinstance(model, recursions.RecursivePath):
            worth_compiling = times > FEW_TIMES or self._cells * times > REFITTED_CELLS
            return [recursions.by_recursions] if worth_compiling else []
        if isinstance(model, paths.SummedPath) and times > FEW_TIMES:
            return [paths.by_products, paths.by_time]
        return [paths.by_time]

    def factored_path(self, settings: Settings, roots: Any) -> spans.FactoredPath:
        """A `StepPath` at all times, with as much of its influence as needs no pass for each."""
        with computing():
            arguments = (self._padded, self.sampling, *self._whole((settings, roots)))
            found = jax.tree.map(self.devices.get, self._compiled(spans.by_spans)(*arguments))
        return found._replace(loadings=found.loadings[:, self._real])

    def grid(self, settings: Sequence[Settings], start: Any = None) -> Iterator[Solution]:
        """`solve` at each setting, in batches. A point that fails is tried again alone."""
        if self._cells > self.devices.batch_cells // 4 or self.model.wide:
            yield from (self.solve(setting) for setting in settings)
            return
        if self._is_slow_to_compile and len(settings) <= FEW_POINTS:
            for setting in settings:
                found = self.solve(setting)
                yield found if found.solved else self.solve(setting, start=start)
            return
        batch = self._batch_size(8, len(settings))
        if self.devices.is_one_cpu:  # a search for one point would pay for a whole batch
            batch = int(np.clip(GRID_CELLS // self._cells, 1, batch))

        def arguments(own: Sequence[Settings]) -> tuple[Any, ...]:
            return self._padded, self.sampling, self._stacked(own), self._whole(start)

        for first in range(0, len(settings), batch * cores()):
            chunk = list(settings[first : first + batch * cores()])
            filled = chunk + chunk[-1:] * (-len(chunk) % batch)
            with computing():
                batches = [filled[i : i + batch] for i in range(0, len(filled), batch)]
                outputs = self._call_each(programs.grid, arguments, batches)
            for i, setting in enumerate(chunk):
                output = jax.tree.map(operator.itemgetter(i % batch), outputs[i // batch])
                solution = self._solution(output)
                yield solution if solution.solved else self.solve(setting)

    @property
    def _is_slow_to_compile(self) -> bool:
        """As on start-stop rows under phi3, where a program takes as long as a hundred fits."""
        by_row = programs.has_rows_end_to_end(self.model, self.sampling.size)
        return by_row and self._cells > GRID_CELLS

    def _stacked(self, settings: Sequence[Settings]) -> Settings:
        return {key: self._batch([each[key] for each in settings]) for key in settings[0]}

    def replicates(
        self, weights: np.ndarray, settings: Settings, start: Any, *, paired: bool = False
    ) -> np.ndarray:
        """Targets as replicates by settings by targets, NaN where there is no solution.

        Each setting has a leading axis of settings, after one of replicates if `paired`. A
        replicate that stalls on the reused Jacobian is solved again by Newton's method.
        """
        count, batch = len(weights), self._batch_size(25, len(weights))
        if not paired:
            settings = {key: np.broadcast_to(v, (count, *v.shape)) for key, v in settings.items()}
        program, room = self._replicate_program(weights)

        def arguments(first: int) -> tuple[Any, ...]:
            rows = np.minimum(np.arange(first, first + batch), count - 1)
            own = {key: self._batch(value[rows]) for key, value in settings.items()}
            chosen = weights[first : first + batch] if first + batch <= count else weights[rows]
            counts = self._weights(self._mine(chosen), 1)
            found: tuple[Any, ...] = (self._padded, self.sampling, counts, own, start)
            if program is not programs.replicates:
                found += (np.int32(min(batch, count - first)),)
            if room is not None:
                order = np.argsort(np.asarray(counts) == 0, axis=1, kind="stable")
                found += (order[:, :room].astype(np.int32),)
            return found

        with computing():
            start = self._whole(start)
            results = self._call_each(program, arguments, range(0, count, batch))
        targets, stalled = (np.concatenate(each)[:count] for each in zip(*results, strict=True))
        for i, j in zip(*np.nonzero(stalled), strict=True):
            setting = {key: value[i, j] for key, value in settings.items()}
            again = self.solve(setting, weights[i])
            if again.solved:
                targets[i, j] = again.targets
        return targets

    def _replicate_program(self, weights: np.ndarray) -> tuple[Callable[..., Any], int | None]:
        """With the number of subjects that it takes for each replicate, unless it takes all."""
        in_turn = self.devices.is_one_cpu and self._cells > IN_TURN_CELLS
        if not (in_turn and self.model.has_smooth_equations()):
            return programs.replicates, None
        room = int(DRAWN_SHARE * self._size)
        suits = self._cells > DRAWN_CELLS and self.model.reads_only_the_drawn()
        if suits and np.count_nonzero(weights, axis=1).max() <= room:
            return programs.replicates_of_drawn, room
        return programs.replicates_in_turn, None

    def _batch_size(self, on_cpu: int, count: int) -> int:
        """How many of `count` replicates or grid points are solved at once.

        An accelerator takes what its memory allows, in a few sizes so that programs are reused.
        """
        most = on_cpu
        if self.devices.is_accelerator:
            most = next((x for x in ACCELERATOR_BATCHES if x >= count), ACCELERATOR_BATCHES[-1])
        batch = int(np.clip(self.devices.batch_cells // self._cells, 1, most))
        return batch if self._split else batch + -batch % self.devices.local_count

    def _compiled(self, program: Callable[..., Any]) -> Program:
        work = self._cells * (1 if self.model.smooth else SEARCH_STEPS)
        small = work <= SMALL_CELLS.get(program, 0)
        block = self.devices.block_cells(self._cells) if self.model.suits_blocks() else None
        if block and programs.has_rows_end_to_end(self.model, self.sampling.size):
            block = None
        return compiled(program, small=small, large=is_large(self._cells), block=block)

    def _call_each(
        self,
        program: Callable[..., Any],
        arguments: Callable[[Any], tuple[Any, ...]],
        batches: Sequence[Any],
        read: Callable[[Any], Any] | None = None,
    ) -> list[Any]:
        """Run a program on the arguments of each batch, without waiting for the one before.

        A CPU takes one on each core. Other devices have the next in their queue.
        """
        first = arguments(batches[0])
        executable = self._compiled(program).executable(*first)
        read = read or functools.partial(jax.tree.map, self.devices.get)

        def sent(i: int) -> Any:
            return executable(*(arguments(batches[i]) if i else first))

        if self.devices.is_one_cpu and len(batches) > 1 and self._cells <= ALONE_CELLS:
            return on_each_core(lambda i: read(sent(i)), range(len(batches)))
        found, queue = [], []
        for i in range(len(batches)):
            queue.append(sent(i))
            if len(queue) > QUEUED * self.devices.is_accelerator:
                found.append(read(queue.pop(0)))
        return found + list(map(read, queue))

    def _solution(self, output: programs.Output) -> Solution:
        total = self._size * self.devices.hosts.count
        return Solution(
            targets=output.targets,
            influence=output.influence[:, self._real].T if output.influence.size else None,
            slopes=dict(output.slopes),
            solved=bool(output.solved and np.isfinite(output.influence).all()),
            roots=output.roots,
            reports={name: x[~np.isnan(x)] for name, x in output.reports.items()},
            notes=jax.tree.map(
                lambda x: self.fetch(x) if x.shape[:1] == (total,) else x, output.notes
            ),
        )
