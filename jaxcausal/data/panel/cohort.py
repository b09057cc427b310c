"""One arm of a panel as arrays of subjects by periods."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import Where, first, numbers, show
from jaxcausal.data.layout import ColumnRoles, Followed
from jaxcausal.data.panel.endings import Ending, Reason, final_status
from jaxcausal.data.panel.treatment_coding import JointCoding, TreatmentCoding
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.devices import for_blocks, read_only
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.expression import Column, Expression, History
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.on_rows import encoded, in_study
from jaxcausal.formulas.rows import Override, Rows
from jaxcausal.formulas.syntax import Formula, parse_column
from jaxcausal.keywords import Effect, Level, Time
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.models.periods import from_first

KEYWORDS = (
    *("outcome", "treatment", "adherence", "id", "time", "arm", "cluster", "weights"),
    *("event", "count", "competing"),
)
FEWEST_UNCHANGED = 10  # rows that show one of three or more levels to be permanent


@dataclasses.dataclass(frozen=True, kw_only=True)
class Roles(ColumnRoles):
    """The columns that play a part in a panel."""

    outcome: str  # or the event, or the count
    time: str | None = None

    def given(self) -> dict[str, str | None]:
        named = {role: getattr(self, role) for role in KEYWORDS}
        if self.count is not None:
            return named | {"outcome": None, "event": None}
        del named["count"]
        return named | ({} if self.event is None else {"outcome": None})


@dataclasses.dataclass(frozen=True)
class Cohort(Followed):
    """The subjects of one arm (or of all, when `arm` is None) held by this host.

    Every mask and value is subjects by periods unless its name says otherwise. A decision made from
    them must go through the methods of `WholeStudy`.
    """

    roles: Roles
    subjects: Subjects  # the whole study's
    arm: Level | None
    members: np.ndarray  # codes among all the study's subjects
    periods: pd.Index
    present: np.ndarray  # the subject has a row in this period
    rows: Rows  # the cells of `present`, in order
    outcome: np.ndarray  # one per subject, NaN if lost
    coded: np.ndarray  # the treatment, NaN if missing; codes into `labels` if it is text
    labels: pd.Index | None
    endings: np.ndarray | None = None  # each subject's `Ending`, if the outcome is an event
    recorded_counts: np.ndarray | None = None  # if it recurs: NaN if blank, 0 if there is no row
    later_periods: int = 0  # of the study, if these data stop at a horizon
    joint: JointCoding | None = None  # if there are several treatments
    # If the periods were cut from continuous time:
    origin: float | None = None  # when the first starts
    spread_events: bool = False  # events fall anywhere in them
    reasons: np.ndarray | None = None  # each subject's `Reason`

    @property
    def planned_periods(self) -> int:
        return len(self.periods) + self.later_periods

    @property
    def seen(self) -> np.ndarray:
        """Who has an outcome."""
        return ~np.isnan(self.outcome)

    @functools.cached_property
    def last_rows(self) -> np.ndarray:
        return self.present & ~np.pad(self.present[:, 1:], ((0, 0), (0, 1)))

    @functools.cached_property
    def lost(self) -> np.ndarray:
        """The last row of each subject who has no outcome."""
        return self._last_rows_of(~self.seen)

    def outcomes_by_visit(self) -> np.ndarray:
        """The outcome column, NaN where it was not measured: also on a row that is only carried."""
        name = self.roles.outcome
        values = numbers(self.rows.series(name), self.rows.where)
        values = self.spread(np.where(np.diff(self.rows.index, prepend=-1) == 0, np.nan, values))
        if self.any(infinite := np.isinf(values)):
            raise DataError(f"The outcome {name!r} is infinite for {self.where(infinite)}.")
        repeated = (~np.isnan(values)).sum(axis=1) > 1
        if self.any(repeated) and not self.any(
            np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)
        ):
            raise DataError(
                f"The outcome {name!r} has one value for each subject, so it was measured only at "
                "the end. Keep it on the last visit's row alone, or give each visit's own value."
            )
        return values

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of events in each period, and 0 where it is not seen."""
        if self.recorded_counts is None:
            return read_only(self.events * 1.0)
        return read_only(np.where(self.present, np.nan_to_num(self.recorded_counts), 0.0))

    @property
    def events(self) -> np.ndarray:
        """`counts`, but as a mask if the event cannot recur."""
        return self.counts if self.recurs else self.ends_in(Ending.EVENT)

    @property
    def recurs(self) -> bool:
        """Whether the outcome is a count, so that no subject's follow-up ends in an event."""
        return self.recorded_counts is not None

    def events_by_period(self, rows: np.ndarray) -> np.ndarray:
        """The whole study's number of events on these rows, in each period."""
        if not self.recurs:
            return self.by_period(rows & self.events)
        return self.total((rows * self.counts).sum(axis=0)).astype(np.int64)

    def events_by(self, until: Time | None) -> np.ndarray:
        count = len(self.periods)
        if until is not None and until in self.periods:
            count = 1 + self.periods.get_loc(until)
        elif until is not None and pd.api.types.is_numeric_dtype(self.periods):
            count = int(np.count_nonzero(self.periods <= until))
        return self.events[:, :count].sum(axis=1)

    def ends_in(self, ending: Ending) -> np.ndarray:
        """The last rows of the subjects whose follow-up ends in this way."""
        endings = np.asarray(self.endings)
        return self._kept(("ends in", ending), lambda: self._last_rows_of(endings == ending))

    def _kept(self, key: Hashable, build: Callable[[], np.ndarray]) -> np.ndarray:
        """Made once, and then shared by all regimes, on the device too."""
        if key not in self._built:  # unlike `once`, it needs no word with other hosts
            self._built[key] = read_only(build())
        return self._built[key]

    def _last_rows_of(self, subjects: np.ndarray) -> np.ndarray:
        cells, (who, when) = np.zeros_like(self.present), self._last_cells
        cells[who, when] = subjects[who]
        return cells

    @functools.cached_property
    def _last_cells(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(np.flatnonzero(self.last_rows), len(self.periods))

    def risk_sets(self, effect: Effect) -> np.ndarray:
        """The rows that are in their period's risk set for the event."""

        def build() -> np.ndarray:
            observed = self.present & ~self.ends_in(Ending.UNSEEN)
            return observed & ~self.ends_in(Ending.COMPETING) if effect == "direct" else observed

        return self._kept(("risk sets", effect), build)

    def censored_for(self, reason: Reason) -> np.ndarray:
        """Those of `lost` who have this reason. Unless the data tell another, it is loss."""
        reasons = Reason.LOST if self.reasons is None else self.reasons
        return self._last_rows_of(~self.seen & (reasons == reason))

    def only(self, cells: np.ndarray) -> Cohort:
        """Without the rows outside `cells`, which must keep each subject's first rows or none."""
        present, rows = self.present & cells, self.rows
        kept = present[self.present]
        rows = dataclasses.replace(
            rows, index=rows.index[kept], subject=rows.subject[kept], position=rows.position[kept]
        )
        coded = np.where(present, self.coded, np.nan)
        return dataclasses.replace(self, present=present, rows=rows, coded=coded)

    def until(self, last: int) -> Cohort:
        """Events through the period at position `last`. The treatment keeps all its levels."""
        if last == len(self.periods) - 1:
            return self
        assert self.endings is not None
        early, kept = self.only(np.arange(len(self.periods)) <= last), slice(last + 1)
        endings = np.where(self.present[:, last + 1], Ending.EVENT_FREE, self.endings)
        counts = None if self.recorded_counts is None else self.recorded_counts[:, kept]
        cut = dataclasses.replace(
            early,
            periods=self.periods[kept],
            present=early.present[:, kept],
            rows=dataclasses.replace(early.rows, times=self.periods[kept]),
            coded=early.coded[:, kept],
            endings=endings,
            recorded_counts=counts,
            outcome=final_status(endings, self.present[:, last], counts),
            later_periods=self.later_periods + len(self.periods) - 1 - last,
        )
        vars(cut).update(levels=self.levels, permanent_levels=self.permanent_levels)
        if self.joint is not None:
            vars(cut).update(_apart=tuple(x.until(last) for x in self.each_treatment))
        return cut

    @property
    def retained(self) -> np.ndarray:
        """The rows after which the subject is seen again: at the next visit, or for the outcome."""
        return self.present & ~self.lost

    def where(self, mask: np.ndarray) -> str:
        """Describe the first marked cell, or subject, for a message."""
        if mask.ndim == 1 or not mask.any():
            return self.rows.who(mask)
        return self.rows.where(first(mask[self.present]))

    def period(self, m: int) -> str:
        """Words that locate a message in time: " at visit 4", or nothing."""
        return "" if self.roles.time is None else f" at {self.roles.time} {show(self.periods[m])}"

    def spread(self, values: Any, fill: float = np.nan) -> np.ndarray:
        """One value per row, as subjects by periods."""
        result = np.full(self.present.shape, fill)
        result[self.present] = values
        return result

    def marked(self, rows: np.ndarray) -> np.ndarray:
        """The same for a mask."""
        cells = np.zeros_like(self.present)
        cells[self.present] = rows
        return cells

    def in_period(self, period: int, subjects: Any = True) -> np.ndarray:
        """The cells of the marked subjects in one period."""
        cells = np.zeros_like(self.present)
        cells[:, period] = subjects
        return cells

    def require_outcomes(self, rows: np.ndarray | None = None) -> None:
        """Refuse `rows`, by default all, if none of them leads to an outcome."""
        rows = self.present if rows is None else rows
        if not self.hosts.any(self.seen & rows[:, -1]):
            raise DataError(
                f"Nobody{self.place} has a value of the outcome {self.roles.outcome!r}"
                f"{self.period(-1)}, the last period (see {self.where(self.lost & rows)})."
            )

    # Treatment

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The distinct values of `coded`."""
        usual = pd.unique(self.coded[:100].ravel())  # a few comparisons are faster than a search

        def others(own: slice) -> np.ndarray:
            values = self.coded[own]
            return values[self.present[own] & ~np.isin(values, usual[:4])]

        found = pd.unique(np.concatenate([usual, *for_blocks(others, self.coded.shape)]))
        return self.distinct(found[~np.isnan(found)])

    @functools.cached_property
    def coding(self) -> TreatmentCoding:
        if self.joint is not None:
            return self.joint
        return TreatmentCoding(self.roles.exposure, self.roles.adherence is not None, self.labels)

    @property
    def each_treatment(self) -> tuple[Cohort, ...]:
        """The cohort as it is for each treatment alone, to which any others are covariates."""
        return (self,) if self.joint is None else self._apart

    @functools.cached_property
    def _apart(self) -> tuple[Cohort, ...]:
        assert self.joint is not None
        return tuple(
            dataclasses.replace(
                self,
                roles=dataclasses.replace(self.roles, treatment=part.column, joint=()),
                coded=coded,
                labels=part.labels,
                joint=None,
            )
            for part, coded in zip(self.joint.parts, self.joint.split(self.coded), strict=True)
        )

    @functools.cached_property
    def off_reference(self) -> np.ndarray:
        """The rows whose treatment is known, and is not 0."""
        return (self.coded > 0) | (self.coded < 0)

    @property
    def off_protocol(self) -> np.ndarray:
        """The cells from a subject's first row off protocol on."""
        return from_first(self.off_reference)

    @functools.cached_property
    def positions(self) -> np.ndarray:
        """Where each row's treatment stands among the levels; 0 if it is missing."""
        if len(self.levels) <= MOST_LEVELS:
            none = np.zeros(self.coded.shape, np.int8)
            return read_only(sum((self.coded > level for level in self.levels[:-1]), none))
        coded = np.nan_to_num(self.coded, nan=-np.inf)
        return np.searchsorted(self.levels, coded).astype(np.int32)

    @functools.cached_property
    def permanent_levels(self) -> np.ndarray:
        """The levels that nobody ever leaves, as with a treatment that never stops."""
        if len(self.levels) == 1 or len(self.levels) > MOST_LEVELS:
            return self.levels[: len(self.levels) == 1]
        before, after = self.coded[:, :-1], self.coded[:, 1:]
        fewest, found = 1 if len(self.levels) == 2 else FEWEST_UNCHANGED, []
        for level in self.levels:
            if self.any((before[:100] == level) & (np.abs(after[:100] - level) > 0)):
                continue  # which spares a look at everyone
            had = (before == level) & ~np.isnan(after)
            if self.count(had) >= fewest and not self.any(had & (after != level)):
                found.append(level)
        return np.array(found)

    @functools.cached_property
    def settled(self) -> np.ndarray:
        """The rows whose treatment is certain, since an earlier row had a permanent level."""
        if len(self.levels) == 1:
            return self.present
        if not len(self.permanent_levels):
            return np.zeros_like(self.present)
        return from_first(np.isin(self.coded, self.permanent_levels), skip=1) & self.present

    @property
    def attainable(self) -> np.ndarray:
        """Levels by subjects by periods: the treatments that each row could have had."""
        if self.joint is None:
            return ~self.settled | (self.coded == self.levels[:, None, None])
        pairs = zip(self.each_treatment, self.joint.split(self.levels), strict=True)
        return np.all([x.attainable[np.searchsorted(x.levels, own)] for x, own in pairs], axis=0)

    def setting(self, coded: Any) -> Override:
        """The override that gives each row this treatment (one value, or one per cell)."""
        values = np.broadcast_to(coded, self.present.shape)[self.present]
        return {name: np.asarray(x) for name, x in self.coding.columns(values).items()}

    def as_column(self, name: str, values: Any) -> Any:
        """Values as a Categorical if the named column is one, or holds numbers as text."""
        kind, values = self.rows.frame[name].dtype, np.asarray(values)
        if pd.api.types.is_numeric_dtype(kind) or values.dtype.kind not in "iuf":
            return pd.Categorical(values, dtype=kind) if kind == "category" else values
        column = self.rows.column(name, labels=True)
        if not isinstance(column, pd.Categorical):
            return values
        levels = pd.Index(pd.to_numeric(column.categories, errors="coerce")).astype(float)
        return pd.Categorical.from_codes(levels.get_indexer_for(values), dtype=column.dtype)

    def treatment_columns(self, coded: Any) -> dict[str, Any]:
        """The values, one per row, that would record this treatment in the user's columns."""
        return {name: self.as_column(name, x) for name, x in self.setting(coded).items()}

    def require_treatment(self, rows: np.ndarray) -> None:
        """Refuse a treatment that is missing on one of these rows."""
        usable = self._kept("usable treatment", lambda: np.isfinite(self.coded) | ~self.present)
        for name in () if usable.all() and not self.joint else self.roles.treatments:
            values = self.rows.column(name) if self.joint else self.coded[self.present]
            self.rows.require(values, rows[self.present], Column(name), "The analysis")

    def treatment(self, rows: np.ndarray) -> np.ndarray:
        """`coded` on the given rows, where it must not be missing, and 0 elsewhere."""
        self.require_treatment(rows)
        return np.where(rows & self.present, self.coded, 0.0)

    def require_reference(self, *, doses: bool = False) -> None:
        """Refuse a treatment that is never 0. A dose with many values may lack it, if `doses`."""
        if self.labels is None and not self.hosts.any(not np.any(self.coded[:, 0] == 0)):
            return
        name, example = self.roles.exposure, self.where(~np.isnan(self.coded))
        if self.labels is not None:
            raise DataError(
                f"Column {name!r} should be numeric but holds text such as {self.labels[0]!r} "
                f"({example}). Code the reference level as 0, or name a level in regime= if the "
                "estimator takes that."
            )
        few = len(self.levels) <= 2 or (len(self.levels) <= 5 and np.all(self.levels % 1 == 0))
        if 0 not in self.levels and (few or not doses):
            reference = "0" if self.roles.adherence is None else "1"
            found = self.levels if self.roles.adherence is None else 1 - self.levels
            raise DataError(
                f"Nobody{self.place} is ever on protocol: column {name!r} has no reference level. "
                f"Its values are {', '.join(map(show, found[:6]))} (see {example}). Code being "
                f"on protocol, or untreated, as {reference}."
            )

    # Formulas

    def parse(self, text: Any, model: str, *, past: bool = False) -> Formula:
        """Parse a formula. With `past`, it may use only what precedes the row's treatment."""
        formula = text
        if not isinstance(text, Formula):
            formula = Formula.parse(text, self.rows.names, model)
            formula = dataclasses.replace(formula, expression=self._in_study(formula.expression))
        if past:
            self.refuse_present(formula.expression.columns(current=True), model)
        return formula

    def expression(self, text: Any, model: str, *, past: bool = False) -> Expression:
        """The same for one column, or an expression such as "lag(x)"."""
        expression = self._in_study(parse_column(text, self.rows.names, model))
        if past:
            self.refuse_present(expression.columns(current=True), model)
        return expression

    def _in_study(self, expression: Expression) -> Expression:
        return in_study(expression, self.rows, self.roles.treatments, self.roles.adherence)

    def refuse_present(self, used: set[str], model: str) -> None:
        for name in sorted(used.intersection(self.roles.treatments)):
            raise SpecificationError(
                f"The {model} model may use only what precedes a row's treatment, but it uses the "
                f"current value of {name!r}. For past treatment write lag({name}) or "
                f"lag(cum({name}))."
            )

    def mentions_treatment(self, text: Any, model: str) -> bool:
        return not self.parse(text, model).expression.columns().isdisjoint(self.roles.treatments)

    def matrix(
        self, text: Any, rows: np.ndarray, model: str, *, past: bool = False, implicit: bool = False
    ) -> Matrix:
        """A formula's columns on the given rows. With `implicit`, C(time) makes no columns."""
        return self.matrices(text, [(rows, None)], model, past=past, implicit=implicit)[1][0]

    def at_baseline(self, formula: Formula, model: str) -> Matrix:
        return self.matrix(formula, self.in_period(0), model)

    def matrices(
        self,
        text: Any,
        views: Sequence[tuple[np.ndarray, Override | None]],
        model: str,
        *,
        past: bool = False,
        implicit: bool = False,
        each_period: bool = False,
    ) -> tuple[Encoder, list[Matrix]]:
        """A formula on several sets of rows, each under an override. The first fixes the coding.

        `each_period` says that every period will have coefficients of its own.
        """
        formula, time = self.parse(text, model, past=past), self.roles.time
        intercepts: tuple[str, ...] = ()
        if implicit and time and (reduced := formula.without_intercepts_by(time)):
            formula, intercepts = reduced, tuple(f"C({time})[{show(t)}]" for t in self.periods)
        encoder, matrices = None, []
        for rows, override in views:
            rows = rows & self.present
            chosen = rows[self.present]
            where = self._cells(chosen)
            if encoder is None:
                encoder, columns = encoded(
                    formula, self.rows, chosen, override, where, rows.size, each_period=each_period
                )
            else:
                columns = encoder.matrix(self.rows.inputs(encoder.formula, chosen, override), where)
            skip = int(bool(intercepts))
            names = encoder.names[skip:]
            matrices.append(
                Matrix(model, columns[skip:], names, rows, where, self.hosts, intercepts)
            )
        assert encoder is not None
        return encoder, matrices

    def matrix_of(
        self,
        model: str,
        columns: np.ndarray,
        names: tuple[str, ...],
        cells: np.ndarray,
        intercepts: tuple[str, ...],
    ) -> Matrix:
        """Columns that were made elsewhere, for cells that need not have a row."""

        def where(i: int) -> str:
            subject, period = (x[i] for x in np.nonzero(cells))
            return f"subject {show(self.rows.ids[subject])}{self.period(period)}"

        return Matrix(model, columns, names, cells, where, self.hosts, intercepts)

    def _cells(self, chosen: np.ndarray) -> Where:
        return lambda i: self.rows.where(np.flatnonzero(chosen)[i])

    def numbers(self, text: str, rows: np.ndarray, model: str, *, past: bool = False) -> np.ndarray:
        """A column or an expression such as "lag(x)". Outside `rows` it repeats a valid value."""
        chosen, expression = rows[self.present], self.expression(text, model, past=past)
        for variable in expression.variables:
            self.rows.require(self.rows.value(variable), chosen, variable, f"The {model} model")
        values = self.rows.evaluate(expression)
        try:
            values = np.asarray(values, float)
        except ValueError:
            raise DataError(
                f"The {model} model needs numbers, but {text!r} holds text such as "
                f"{values[first(chosen)]!r} ({self.where(rows)})."
            ) from None
        self.rows.require(values, chosen, History("cum", expression, text), f"The {model} model")
        return np.where(rows & self.present, self.spread(values), values[first(chosen)])
