"""Leaving that depends on the outcome, on start-stop rows: `staying.model` in continuous time.

Each way of leaving is first fitted as if it were ignorable, which gives the chances P. A selective
way then gets the term of the sensitivity parameter, and its coefficients shift to solve the same
equations as on a Panel. That gives the chances Pi, which are known only for complete subjects. At 0
nothing shifts. A Cox model's baseline hazard keeps its shape, and shifts by groups of windows.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, map_containers, shared, static
from jaxcausal.engine.devices import pad
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.models.design import RIDGE
from jaxcausal.models.product_limit import cumulative_hazard_steps
from jaxcausal.models.regression import regress
from jaxcausal.models.rowwise import RowLayout, padded
from jaxcausal.models.selection import Extremes, Selection, UserFunction
from jaxcausal.processes.process import Process
from jaxcausal.processes.weights.cox_windows import MOST_GROUPS, CoxWindows, WeightedProcess

T = TypeVar("T")


def _exp(x: Array) -> Array:
    return jnp.exp(jnp.minimum(x, 300.0))


class Moments(NamedTuple):
    """The instants just before these times; if not `opened`, before a row's first choice too."""

    row: Array
    time: Array
    opened: bool = True


class Way(Arrays):
    """One way of leaving. Arrays are by row."""

    model: Process
    leaves: Array = shared()
    time: Array = shared()  # of a logistic model's choice, or the origin of a Cox model's clock
    slots: Array | None = shared()  # their times, on that clock
    windows: CoxWindows | None  # of a selective Cox model
    at_start: bool = static()
    selective: bool = static()

    @classmethod
    def of(
        cls,
        model: Process,
        *,
        selective: bool,
        at_start: bool = False,
        origin: np.ndarray | None = None,
    ) -> Way:
        """The model is fitted again here, so it takes a name of its own."""
        rows, sets, slots, windows = model.rows, model.risk_sets, None, None
        time = rows.start if at_start else rows.stop
        if sets is not None:
            time, slots = np.zeros(len(time)), pad(sets.times, 0, len(sets.tie), np.inf)
            time = time if origin is None else origin
            windows = CoxWindows.of(sets, time) if selective else None
        name = f"{'outcome-dependent' if selective else 'ignorable'} {model.design.name}"
        return cls(
            model=model.replace(design=model.design.replace(name=name), entry=None),
            leaves=padded(rows.happens * 1.0),
            time=padded(time),
            slots=slots,
            windows=windows,
            at_start=at_start,
            selective=selective,
        )

    def slot(self, at: Moments) -> Array:
        """How far a Cox model's hazard has run on these rows."""
        sets = self.model.risk_sets
        assert sets is not None and self.slots is not None
        passed = jnp.searchsorted(self.slots, at.time - self.time[at.row])
        return jnp.clip(passed, sets.enter[at.row], sets.leave[at.row])

    @property
    def is_at_stop(self) -> bool:
        return self.slots is None and not self.at_start


class FittedWay(NamedTuple):
    """A fitted way. Its cost is minus the log chance of staying."""

    way: Way
    rate: Array  # by row: a logistic model's cost, or a Cox model's relative risk
    running: Array  # a Cox model's baseline hazard before each slot
    reach: Array  # by row: the slot of the horizon, or whether the choice comes before it
    cost: Array  # of each row
    earlier: Array  # of the subject's earlier rows
    remaining: Array  # from the row's start to the horizon

    @classmethod
    def of(
        cls, way: Way, layout: RowLayout, horizon: Array, rate: Array, steps: Array
    ) -> FittedWay:
        if (sets := way.model.risk_sets) is None:
            running, reach, cost = None, way.time < horizon, rate
            hidden = rate * reach
        else:
            running = jnp.pad(jnp.cumsum(steps), (1, 0))
            reach = way.slot(Moments(jnp.arange(len(rate)), horizon))
            cost, hidden = (rate * (running[x] - running[sets.enter]) for x in (sets.leave, reach))
        return cls(way, rate, running, reach, cost, layout.before(cost), layout.onwards(hidden))

    def before(self, at: Moments) -> Array:
        return self.earlier[at.row] + self._within_row(at, False)

    def onward(self, at: Moments) -> Array:
        return self.remaining[at.row] - self._within_row(at, True)

    def _within_row(self, at: Moments, to_horizon: bool) -> Array:
        way, rate, reach = self.way, self.rate[at.row], self.reach[at.row]
        if (sets := way.model.risk_sets) is None:
            return rate * (reach if to_horizon else 1.0) if way.at_start and at.opened else 0.0
        slot = jnp.minimum(way.slot(at), reach) if to_horizon else way.slot(at)
        return rate * (self.running[slot] - self.running[sets.enter[at.row]])


@dataclasses.dataclass(frozen=True)
class FittedWays:
    """The fitted ways. Unlike `Stayed`, its weights make the chances of staying P, and not p."""

    layout: RowLayout
    complete: Array  # by row
    horizon: Array
    ignorable: Sequence[FittedWay]
    own: Sequence[FittedWay]
    typical: Sequence[FittedWay]

    def onward(self, at: Moments) -> Array:
        costs = sum(x.onward(at) for x in self.own)
        return self.complete[at.row] * _exp(costs)

    def ratio(self, at: Moments) -> Array:
        return self._ignorable_over(self.own, at)

    def _ignorable_over(self, ways: Sequence[FittedWay], at: Moments) -> Array:
        """The ignorable chance of staying so far, P, over the chance under these ways."""
        return _exp(sum(ways[i].before(at) - self.ignorable[i].before(at) for i in self._selective))

    def whole_ratio(self) -> Array:
        """P / Pi over the whole of each subject's follow-up."""
        gaps = sum(self.own[i].cost - self.ignorable[i].cost for i in self._selective)
        return _exp(self.layout.total(gaps))

    def followed(self, at: Moments) -> Array:
        return self.onward(at) * self.ratio(at)

    def standing(self, at: Moments, after: FittedWays | None = None) -> Array:
        """The weights that undo selection; with `after`, by these ways and those together."""
        if not self._selective:
            return 1.0
        everyone = self._ignorable_over(self.typical, at)
        complete = self.onward(at) * (self.ratio(at) - everyone)
        if after is None:
            return everyone + complete
        return everyone * after.standing(at) + complete * after.followed(at)

    def reweighted(self, model: Process, windows: CoxWindows | None) -> Process:
        """A model of the treatment, to be fitted as if leaving were ignorable."""
        if not self._selective:
            return model
        if model.entry is not None:
            model = model.replace(entry=self.reweighted(model.entry, None))
        if model.risk_sets is None:
            starts = Moments(jnp.arange(len(self.complete)), -jnp.inf)
            return WeightedProcess(**vars(model), factor=self.standing(starts))
        assert windows is not None
        factor = self.standing(Moments(windows.row, windows.middle))
        return model.replace(risk_sets=windows.weighted(model.risk_sets, factor))

    @property
    def _selective(self) -> list[int]:
        return [i for i, x in enumerate(self.own) if x.way.selective]


class RowSelection(Selection):
    """A `Selection` on rows laid end to end, with the outcome on each."""

    outcome: Array = shared()
    columns: Array | None = shared(default=None)
    function: UserFunction | None = shared(default=None)


class Recurrences(Arrays):
    """The events that recur, by row."""

    counts: Array = shared()
    times: Array = shared()

    def total(self, layout: RowLayout, horizon: Array) -> Array:
        """On each row, its subject's count by the horizon."""
        return layout.spread(layout.total(self.counts * (self.times <= horizon)))


class Leaving(Arrays):
    """The ways in which subjects leave, in the order that breaks ties. Arrays are by row.

    A subject is complete who has `ended`, or is followed `until` the horizon. Their outcome is that
    of the `selection` if they are followed no further, and otherwise 0. With `recurrences` it is
    their count by the horizon.
    """

    ways: tuple[Way, ...]
    ended: Array = shared()
    until: Array = shared()
    selection: RowSelection | None
    parameter: str = static()
    of_event: bool = static(default=False)  # the outcome is whether it happens
    recurrences: Recurrences | None = None

    def fit(
        self,
        solve: Solver,
        layout: RowLayout,
        weights: Array,
        sensitivity: Settings,
        horizon: Array = np.inf,
        after: FittedWays | None = None,
    ) -> FittedWays:
        """`weights` are by row. With `after`, other ways of leaving have been fitted already."""
        complete = (self.ended | (self.until >= horizon)) * layout.real * 1.0
        fits = [_Ignorable.of(solve, way, weights, after) for way in self.ways]
        ignorable = [FittedWay.of(x.way, layout, horizon, x.rate, x.steps) for x in fits]
        own, usual = list(ignorable), list(ignorable)  # replaced below, as each way is shifted
        chances = FittedWays(layout, complete, horizon, ignorable, own, usual)
        if self.selection is None:
            return chances
        value, y = sensitivity[self.parameter], self.selection.outcome * (self.until <= horizon)
        if self.recurrences is not None:
            y = self.recurrences.total(layout, horizon)
        known = weights * complete * (layout.first == jnp.arange(len(weights)))
        extremes = Extremes.of_event() if self.of_event else Extremes.of_measurement(y, known)
        typical = self.selection.typical_offset(value, extremes, y)
        offset = self.selection.offset(value, y)
        for i, way in reversed(list(enumerate(self.ways))):  # none depends on an earlier one
            if way.selective:
                shift = _Shift(solve, weights, fits[i], chances, i, after, offset, typical)
                windows = way.windows
                own[i], usual[i] = shift.of_logistic() if windows is None else shift.of_cox(windows)
        return chances


class _Ignorable(NamedTuple):
    """A way that is fitted by its likelihood."""

    way: Way
    rate: Array  # as in `FittedWay`
    theta: Array = None  # of a logistic model
    steps: Array = None  # of a Cox model's baseline hazard
    unshared: Array = None  # as in `Baseline`

    @classmethod
    def of(cls, solve: Solver, way: Way, weights: Array, after: FittedWays | None) -> _Ignorable:
        model, design = way.model, way.model.design
        weights = jnp.where(design.rows, weights, 0.0)
        if model.risk_sets is None:
            if after is not None:
                weights *= after.standing(Moments(jnp.arange(len(weights)), -jnp.inf))
            theta = regress(solve, design, 1 - way.leaves, weights, "logit", name=design.name)
            cost = design.rows * jax.nn.softplus(-design.predict(theta))
            return cls(way, cost, theta)
        if after is not None:
            model = after.reweighted(model, way.windows)
        sets, risk = model.risk_sets, model.relative_risk(solve, weights)
        assert sets is not None
        steps, unshared = sets.baseline(risk, weights)
        if not way.selective:
            solve.reports.pop(design.name, None)
        if not (way.selective or design.size):  # Kaplan and Meier's, for the last few at risk
            steps = cumulative_hazard_steps(steps)
        return cls(way, risk, None, steps, unshared)


@dataclasses.dataclass(frozen=True)
class _Shift:
    """Shifts one way's coefficients, and gives it with each subject's own and a typical outcome."""

    solve: Solver
    weights: Array
    fitted: _Ignorable
    chances: FittedWays
    position: int
    after: FittedWays | None
    own: Array  # what selection adds to the log odds of staying, by row
    typical: Array  # the same with a typical outcome

    def _weights_at(self, at: Moments) -> tuple[Array, Array]:
        """The weights of all who reach these moments, and of the complete for the other ways."""
        chances, way = self.chances, self.fitted.way
        earlier, later = chances.own[: self.position], chances.own[self.position + 1 :]
        known = dataclasses.replace(chances, own=[*earlier, *later]).onward(at)
        for other in (x for x in earlier if way.is_at_stop and x.way.is_at_stop):
            known *= _exp(-(other.cost * other.reach)[at.row])
        if self.after is None:
            return 1.0, known
        return self.after.standing(at), known * self.after.followed(at)

    def _root(self, equation: Callable[[Array], Array], size: int) -> Array:
        name = f"shifted {self.fitted.way.model.design.name}"
        return self.solve.root(name, equation, jnp.zeros(size), nuisance=size)

    def of_logistic(self) -> list[FittedWay]:
        way, chances = self.fitted.way, self.chances
        design, hides = way.model.design, way.time < chances.horizon
        standing, known = self._weights_at(Moments(jnp.arange(len(hides)), way.time, False))
        typical = jnp.where(hides, self.typical, self.own)
        centres = jax.lax.stop_gradient(design.average(typical, self.weights * design.rows))
        start = self.fitted.theta - design.constant(centres)

        def odds(shift: Array, offset: Array) -> Array:
            return design.rows * _exp(-design.predict(start + shift) - offset)

        def equation(shift: Array) -> Array:
            own = odds(shift, self.own)
            usual = jnp.where(hides, jnp.expm1(self.fitted.rate), own)
            cost = chances.complete * hides * jnp.log1p(own)
            later = known * _exp(chances.layout.onwards(cost) - cost)
            unseen = later * (own - usual) / (1 + usual)
            residuals = standing * (usual / (1 + usual) - way.leaves) + unseen
            return design.score(self.weights * design.rows * residuals, shift)

        shift = self._root(equation, design.size)
        self.solve.report(design.name, design.raw(start + shift))
        costs = (jnp.log1p(odds(shift, x)) for x in (self.own, typical))
        return [FittedWay.of(way, chances.layout, chances.horizon, x, None) for x in costs]

    def of_cox(self, windows: CoxWindows) -> list[FittedWay]:
        """Solve sum of h [dN - hazard u dt + complete (hazard u - hazard pi) dt / Pi onward] = 0.

        u is the ignorable fit. It expects as many to leave as do, so the first two terms cancel.
        """
        (way, risk, _, steps, _), chances = self.fitted, self.chances
        design, sets, row = way.model.design, windows.risk_sets, windows.row
        standing, _ = self._weights_at(Moments(row, windows.middle))
        known = (
            sum(self._weights_at(Moments(row, x))[1] for x in (windows.first, windows.final)) / 2
        )

        fitted, final = chances.ignorable[self.position], jnp.maximum(sets.leave - 1, 0)
        cut, running = jnp.clip(fitted.reach[row], sets.enter, sets.leave), fitted.running
        spared = sets.event * sets.at_exit(self.fitted.unshared)
        hidden = risk[row] * (running[cut] - running[sets.enter] - spared * (cut == sets.leave))
        seen = risk[row] * (running[sets.leave] - running[sets.enter] - spared) - hidden

        at_risk, group = self.weights * design.rows, windows.group[final]
        bulk = jax.lax.stop_gradient(at_risk @ self.typical / jnp.maximum(at_risk.sum(), 1e-300))

        def relative(shift: Array, offset: Array) -> Array:
            return _exp(bulk - offset - design.predict(shift[MOST_GROUPS:]))

        def equation(shift: Array) -> Array:
            own = relative(shift, self.own)[row] * _exp(-shift[group])
            cost = chances.complete[row] * hidden * own
            onward = _sum_onward(cost, row, chances.layout)
            unseen = known * (1 - 1 / own) * -jnp.expm1(-cost) * _exp(onward)
            residuals = standing * seen * (own - 1) + unseen
            residuals *= self.weights[row]
            by_group = jax.ops.segment_sum(residuals, group, MOST_GROUPS)
            by_row = jax.ops.segment_sum(residuals, row, len(risk))
            return jnp.concatenate([by_group, design.columns @ by_row]) - RIDGE * shift

        shift = self._root(equation, MOST_GROUPS + design.size)
        if design.size:
            self.solve.reports[design.name] -= design.raw(shift[MOST_GROUPS:])
        rates = (risk * relative(shift, x) for x in (self.own, self.typical))
        steps *= _exp(-shift[windows.group])
        return [FittedWay.of(way, chances.layout, chances.horizon, x, steps) for x in rates]


def _sum_onward(values: Array, row: Array, layout: RowLayout) -> Array:
    """For pieces of rows in order, the sum over each one and the subject's later ones."""
    through_row = jnp.cumsum(jax.ops.segment_sum(values, row, len(layout.last)))
    return through_row[layout.last[row]] - jnp.cumsum(values) + values


class SelectionOverTime(Arrays):
    """What selection does to weights that follow each subject through time."""

    censoring: Leaving
    adherence: Leaving | None
    treatments: dict[str, CoxWindows | None]  # by the name of each model of the treatment
    clock: Array | None = shared(default=None)  # the time at each position, for a risk
    moments: Array = shared(default=None)  # at which each piece of the weights is read

    def applied(
        self,
        solve: Solver,
        layout: RowLayout,
        weights: Array,
        sensitivity: Settings,
        last: Array,
        row: Array,
        factors: T,
    ) -> tuple[Array, T]:
        """A multiplier for the piece on each `row`, and the `factors` to multiply by it."""
        at, horizon = Moments(row, self.moments), np.inf if self.clock is None else self.clock[last]
        followed = self.censoring.fit(solve, layout, weights, sensitivity, horizon)
        if self.adherence is None:
            standing = followed.standing(at)
        else:
            stayed = self.adherence.fit(solve, layout, weights, sensitivity, horizon, followed)
            standing = stayed.standing(at, followed)

        def reweighted(model: Process) -> Process:
            name = model.design.name
            return (
                followed.reweighted(model, self.treatments[name])
                if name in self.treatments
                else model
            )

        return standing, map_containers(Process, reweighted, factors)
