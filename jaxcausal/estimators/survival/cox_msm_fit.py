"""The hazard ratios of a marginal structural Cox model, and its risks under a treatment history."""

from __future__ import annotations

import copy
import dataclasses
import functools
import operator
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxcausal.analysis import risk_window
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.checks.episode_entry import check_late_entry
from jaxcausal.columns import show
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.errors import PositivityWarning, SpecificationError, nearest
from jaxcausal.estimators.regimes.msm_fit import TreatmentHistory
from jaxcausal.estimators.survival.weighted_cox import CoxRisk, WeightedCox
from jaxcausal.formulas.syntax import Formula
from jaxcausal.keywords import Level, Time
from jaxcausal.processes.loss.episode_events import timeline_of
from jaxcausal.regimes.episode_support import levels_by_period, support_on_rows
from jaxcausal.results.cautions import warn_of_new
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.meanings import Meanings
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time.by_influence import ByPrediction
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.results.over_time.hazard_ratios import CoxErrors, require_robust
from jaxcausal.results.over_time.other_times import rechecked

FEW_PATTERNS = 8
EMPTY_STRATUM = "a stratum has nobody at risk"
WITHOUT_COMPETING = "The risks are those had competing events been prevented."


class _AtAnyHorizon(ByPrediction):
    """No coefficient depends on the horizon, so the risks are predicted for the time itself."""

    def at(self, time: Time | None, resampling: Resampling) -> Fit:
        fit = self.fit if time is None else self.fit._with(task=self.fit._task.at(time))
        assert fit._curves is not None
        return fit._curves.at_horizon()


class CoxMSMFit(FitOverTime):
    """A fitted marginal structural Cox model.

    `at`, `curve`, `rmst` and `ratio` compare always with never being treated. For other histories,
    call them on the result of `predict`.
    """

    @repeatable
    def hazard_ratio(self, *, se: CoxErrors = "robust") -> Fit:  # type: ignore[override]
        """exp(beta), with its interval from the log scale. Its weights rule out `se="model"`."""
        require_robust(se, "it is a weighted Cox model")
        labels = [label._replace(name="hazard_ratio") for label in self._labels]
        maps = (*self._analysis.maps, _exponentials)
        return self._derive(
            dataclasses.replace(self._analysis, labels=labels, maps=maps),
            Fit,
            meanings=self._hazard_ratio_meanings(self._analysis, self._meanings),
            errors=self._errors_through(_exponentials),
        )

    @repeatable
    def predict(
        self,
        history: TreatmentHistory | Mapping[Any, TreatmentHistory],
        *,
        at: Mapping[str, Level] | None = None,
    ) -> FitOverTime:
        """The `risk` had everyone had this treatment history, and no competing event.

        It is 1 - exp(-cumulative hazard), averaged over the subjects' baseline covariates and
        strata. For a list, or a term such as cum(a), the subjects' rows must start at common times.

        Args:
            history: 0 or 1, a list with one for each period, or a dict of named histories to
                compare.
            at: Values for baseline covariates. Those left out are averaged over the subjects.
        """
        history, at = snapshot(history), snapshot(at)  # a sensitivity analysis reads them again
        named = history if isinstance(history, Mapping) else {None: history}
        if not named:
            raise SpecificationError("history={} names no history.")
        timelines, last, warnings = self._window()

        def predicted(analysis: Analysis) -> list[Part]:
            return [
                _predicted_risk(part, line, name, levels, at or {}, last)
                for part, line in zip(analysis.parts, timelines, strict=True)
                for name, levels in named.items()
            ]

        def rebuild(names: frozenset[str]) -> list[Part]:
            return predicted(self._analysis.varying(names))

        analysis = self._analysis.of_parts(predicted(self._analysis), rebuild)
        cautions = rechecked(self, analysis)
        warn_of_new(warnings, self.warnings)
        steps = (operator.methodcaller("predict", history, at=at),)
        result = self._derive(analysis, warnings=(*cautions, *warnings), steps=steps)
        return cast(FitOverTime, result)

    @functools.cached_property
    def _curves(self) -> _AtAnyHorizon:
        return _AtAnyHorizon(self, functools.partial(self.predict, {"never": 0, "always": 1}))

    @classmethod
    def _hazard_ratio_meanings(cls, analysis: Analysis, meanings: Meanings) -> Meanings:
        return {
            str(label._replace(name="hazard_ratio")): dataclasses.replace(x, null=1.0, scale="log")
            for label, x in zip(analysis.labels, meanings.values(), strict=True)
        }

    def _window(self) -> tuple[list[Timeline], int, list[PositivityWarning]]:
        """Each part's timeline from the start of the risks, the horizon, and any warning.

        A risk needs the baseline hazard of every arm and stratum.
        """
        everyone = self._task.data_as(Episodes)._everyone()
        late = bool(np.any(everyone.entry > everyone.clock.times[0]))
        strata = [_strata_timelines(part, late=late) for part in self._parts]
        lines = {where: line for own in strata for where, line in own.items()}
        warnings = []
        if (since := risk_window.common_start(lines)) is not None:
            study = timeline_of(everyone, np.ones_like(everyone.opens))
            warnings = risk_window.late_start_warnings(lines, since, study)
        timelines = []
        for line, own in zip(self._curves.timelines, strata, strict=True):
            started = line.starting_at(since)
            reach = min(x.starting_at(since).reach for x in own.values())
            if reach < started.reach:
                started = dataclasses.replace(started, reach=reach, ends_because=EMPTY_STRATUM)
            timelines.append(started)
        if (horizon := self._curves.stated_horizon) is None:
            return timelines, risk_window.default_horizon(timelines), warnings
        places = self._curves.by_place
        risk_window.require_reached(dict(zip(places, timelines, strict=True)), horizon)
        return timelines, timelines[0].position(horizon), warnings


def _exponentials(beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.exp(beta), np.diag(np.exp(beta))


def _strata_timelines(part: Part, *, late: bool) -> dict[str, Timeline]:
    """Unless some subjects enter `late`, the part's own timeline stands for all its strata."""
    stratum = part.model_as(WeightedCox).stratum
    if not (late and stratum.any()):
        assert part.setup.targets.timeline is not None
        return {part.place: part.setup.targets.timeline}
    cohort = part.cohort_as(Histories)
    return {
        f"{part.place} in the stratum of {cohort.who(stratum == code)}": timeline_of(
            cohort, (stratum == code)[cohort.subject]
        )
        for code in range(stratum.max() + 1)
    }


def _predicted_risk(
    part: Part,
    timeline: Timeline,
    name: Any,
    history: TreatmentHistory,
    at: Mapping[str, Level],
    last: int,
) -> Part:
    cohort, model = part.cohort_as(Histories), part.model_as(WeightedCox)
    levels = _levels(cohort, history)
    pattern, columns, stratum = _patterns(cohort, model, levels, at)
    clock, size = cohort.clock, timeline.size
    starts = cohort.grid if cohort.grid is not None and columns.shape[2] > 1 else clock.times[:1]
    edges = clock.after(starts) - 1
    room = FEW_PATTERNS if len(stratum) <= FEW_PATTERNS else bucket(len(stratum))
    stratum_of_slot, position = np.divmod(model.risk_sets.times.astype(np.int64), len(clock.times))
    position[position < timeline.first_counted] = 0  # the hazard counts from after position 0
    risk = CoxRisk(
        last=last,
        model=model,
        pattern=pattern,
        columns=pad(columns, 1, room),
        stratum=pad(stratum, 0, room),
        slots=pad(stratum_of_slot * size + position, 0, len(model.risk_sets.tie), 2**62),
        period=np.maximum(np.searchsorted(edges, np.arange(size)) - 1, 0),
        edges=edges,
        strata=int(model.stratum.max()) + 1,
    )
    follows = support_on_rows(cohort, history).follows[:, 0]  # type: ignore[arg-type]
    own = timeline_of(cohort, follows).starting_at(timeline.since)
    setup = part.setup.with_timeline(
        dataclasses.replace(timeline, at_risk=own.at_risk, followed=own.followed)
    )
    setup = dataclasses.replace(setup, account=copy.deepcopy(setup.account))
    check_late_entry(cohort, setup, timeline)
    if cohort.competing.any():
        setup.account.notes.append(WITHOUT_COMPETING)
    regime = None if name is None else str(name)
    return dataclasses.replace(part.derive(risk, [Label("risk")]), regime=regime, setup=setup)


def _levels(cohort: Histories, history: Any) -> np.ndarray:
    """One level, or one for each period."""
    if callable(history) or not np.isin(history, (0, 1)).all():
        raise SpecificationError(
            f"A history is 0, 1, or a list of these by period, not {history!r}. For a rule, use "
            "jc.IPW."
        )
    return levels_by_period(cohort, history) if np.ndim(history) else np.array([float(history)])


def _patterns(
    cohort: Histories, model: WeightedCox, levels: np.ndarray, at: Mapping[str, Level]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each subject's pattern, the design (terms by patterns by periods), and their strata."""
    rows, treatment = cohort.rows, str(cohort.roles.treatment)
    formula = cohort.parse(model.formula, "structural", past=False)
    formula = (cohort.periods_in(formula) or ("", formula))[1]
    used = formula.expression.columns() - {treatment}
    timed = sorted(x for x in used & formula.expression.after_baseline() if cohort.varies(x).any())
    _check_values(at, used - set(timed))
    periods = _periods(cohort, formula, timed, levels)

    firsts = np.flatnonzero(cohort.opens)
    baseline = sorted(used - set(timed) - at.keys())
    keys = [model.stratum, *(pd.factorize(rows.series(name))[0][firsts] for name in baseline)]
    _, example, pattern = np.unique(
        np.array(keys).T, axis=0, return_index=True, return_inverse=True
    )
    subject, position = (x.ravel() for x in np.indices((len(example), periods)))
    frame = pd.DataFrame(index=pd.RangeIndex(len(subject)))
    for name in baseline:
        frame[name] = rows.series(name).array.take(firsts[example][subject])
    for name in timed:
        frame[name] = rows.series(name).array.take(
            np.unique(cohort.period, return_index=True)[1][position]
        )
    for name, value in (*at.items(), (treatment, np.broadcast_to(levels, periods)[position])):
        frame[name] = cohort.cells.as_column(name, np.broadcast_to(value, len(frame)))

    made = dataclasses.replace(
        rows,
        frame=frame,
        index=np.arange(len(frame)),
        subject=subject,
        position=position,
        time=None,
    )
    everywhere = [(np.ones((len(rows), 1), bool), None)]
    encoder, _ = cohort.with_control_first().cells.matrices(formula, everywhere, "structural")
    columns = encoder.matrix(
        made.inputs(encoder.formula, np.ones(len(frame), bool)),
        lambda i: f"subject {show(rows.ids[example[subject[i]]])}",
    )[-len(model.structural.terms) :]
    columns = model.structural.whitening.apply(columns, None)
    return pattern.ravel(), columns.reshape(-1, len(example), periods), model.stratum[example]


def _periods(cohort: Histories, formula: Formula, timed: list[str], levels: np.ndarray) -> int:
    """One, unless the terms change under the history."""
    counts_rows = any(
        call.kind in ("lag", "cum") and cohort.roles.treatment in call.inner.columns()
        for call in formula.expression.histories()
    )
    if not (timed or counts_rows or len(levels) > 1):
        return 1
    if cohort.grid is None or not all(map(cohort.is_time, timed)):
        raise SpecificationError(
            f"The structural terms {formula.text!r} change from row to row, and the rows do not "
            "share their times, so a history does not say what they would be. For risks, use the "
            "current treatment and baseline covariates, or put the rows on a common grid."
        )
    return len(cohort.grid)


def _check_values(at: Mapping[str, Level], covariates: set[str]) -> None:
    for name, value in at.items():
        if name not in covariates:
            raise SpecificationError(
                f"at= names {name!r}, which is not a baseline covariate of the structural model. "
                + nearest(name, sorted(covariates))
            )
        if np.ndim(value):
            raise SpecificationError(f"at= takes one value for {name!r}, not {value!r}.")
