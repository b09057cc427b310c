"""Loss to follow-up in start-stop data, and the checks on the weights that it gives."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.checks.weights import thin_support
from jaxcausal.data import functions
from jaxcausal.data.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, JaxCausalWarning, PositivityWarning, SpecificationError
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.formulas.syntax import as_term
from jaxcausal.nuisance.cox import RiskSets
from jaxcausal.nuisance.processes import Loss, Process, Tilt
from jaxcausal.nuisance.rowwise import padded
from jaxcausal.nuisance.selection import UserFunction
from jaxcausal.processes.episode_treatment import AtRisk, just_before
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss import loss_assumption
from jaxcausal.results.diagnostics import Diagnostics
from jaxcausal.results.fit import Fit
from jaxcausal.results.setup import Setup


class FollowsEpisodes(OnEpisodes[Result]):
    """Keywords for loss to follow-up.

    Args:
        censoring: A formula for loss. It gives the log odds of staying after each row if rows and
            losses keep to a common grid, and otherwise a Cox model for the hazard of loss.
        phi3: Adds phi3 times the outcome to the log odds of staying. For survival, the outcome is
            the time from entry to the event or the end.
        censoring_selection: A formula that multiplies the outcome there, or a function q(y, row).
    """

    censoring: Any = None
    phi3: Any = None
    censoring_selection: Any = "1"

    def _loss(
        self,
        cohort: Histories,
        setup: Setup,
        lost: np.ndarray,
        finished: np.ndarray,
        outcome: np.ndarray,
        missed: np.ndarray | None = None,
    ) -> Loss:
        """The models for those `lost`. The `finished` cannot be lost when their last row stops.

        Those of the lost who only `missed` a final measurement get a logistic model of their own.
        """
        competing, tilted = getattr(self, "competing", None), "phi3" in setup.active
        if competing is not None and (cohort.roles.competing is None or tilted):
            raise SpecificationError(
                "A model for competing events needs Episodes(competing=), and cannot go with phi3."
            )
        apart = lost & cohort.competing & (competing is not None)
        setup.counts["lost to follow-up"] = int((lost & ~apart).sum())
        if lost.all():
            raise DataError(f"Everyone{cohort.place} is lost to follow-up. Check end= of Episodes.")
        if self.censoring is not None:
            formula_of(self.censoring, cohort.cells, "censoring", ("binary",))
        elif np.any(lost & ~apart):
            raise DataError(
                f"{(lost & ~apart).sum()} subjects{cohort.place} are lost to follow-up before the "
                f"end (such as {cohort.who(lost & ~apart)}). Give censoring= a formula for loss; "
                "censoring='1' assumes that it is completely at random."
            )
        if apart.any():
            setup.counts["competing events"] = int(apart.sum())
        if missed is None:
            missed = np.zeros_like(lost)
        elif tilted:
            raise DataError(
                "phi3 needs one model of loss, but follow-up varies in length and some reach its "
                f"end with no outcome ({cohort.who(missed)}), which needs a second. Use a Panel."
            )
        ways = [
            ("competing", competing, apart, finished),
            ("censoring", self.censoring, lost & ~apart & ~missed, finished | apart | missed),
            ("measurement", self.censoring, missed, finished),
        ]
        stages, tilt, in_time = [], None, False
        for name, formula, leavers, safe in (way for way in ways if way[2].any()):
            text, _ = formula_of(formula, cohort.cells, name, ("binary",))
            if name == "measurement":
                at_risk = AtRisk(cohort.last_row_of(safe | leavers), cohort.last_row_of(leavers))
            else:
                at_risk = _at_risk(cohort, text, name, leavers, safe)
            kind = "logistic" if at_risk.risk_sets is None else "Cox"
            if tilted:
                if in_time := at_risk.risk_sets is not None:
                    kind = "hazard constant within each row"
                    at_risk = AtRisk(np.ones_like(at_risk.rows), at_risk.happens)
                tilt = self._tilt(cohort, setup, at_risk.rows, np.where(lost, np.nan, outcome))
            setup.models[name] = f"{kind}, {text}"
            stages.append(leaving_model(cohort, text, name, at_risk))
            setup.extras.setdefault("watched", {})[name] = at_risk[:2]
        if stages:
            setup.assumptions.append(loss_assumption(tilted))
            setup.checks.append(functools.partial(_hopeless, cohort, setup, stages))
        return Loss(complete=~lost, stages=tuple(stages), tilt=tilt, in_time=in_time)

    def _tilt(self, cohort: Histories, setup: Setup, rows: np.ndarray, outcome: np.ndarray) -> Tilt:
        q, name = self.censoring_selection, "censoring selection"
        y = padded(np.nan_to_num(outcome, nan=np.nanmean(outcome))[cohort.subject], None)
        if callable(q):
            function, setup.parameters["phi3"] = row_function(cohort, q, "y, row", rows, name)
            return Tilt(outcome=y, function=function)
        matrix = cohort.matrix(q, rows, name, past=False)
        setup.parameters["phi3"] = matrix.names
        return Tilt(outcome=y, columns=padded(matrix.dense()[..., 0]))


def row_function(
    cohort: Histories, function: Any, signature: str, rows: np.ndarray, name: str
) -> tuple[UserFunction, tuple[str, ...]]:
    """A user's function with the columns that it reads, one value per row."""
    read, names = functions.user_function(
        cohort.cells, function, signature, rows[:, None], name, past=False
    )
    for key in read.row:
        cohort.parse(as_term(key, cohort.rows.names), name, past=False)
    return read.replace(row={key: padded(x[:, 0], None) for key, x in read.row.items()}), names


def _at_risk(
    cohort: Histories, text: str, name: str, leavers: np.ndarray, safe: np.ndarray
) -> AtRisk:
    happens, over = cohort.last_row_of(leavers), cohort.last_row_of(safe)
    if cohort.stop_at_visits(happens):
        rows = ~over
        if cohort.grid is not None and cohort.periods_in(cohort.parse(text, name, past=False)):
            period, _ = pd.factorize(cohort.start)
            rows &= (np.bincount(period, happens) > 0)[period]
        return AtRisk(rows, happens)
    rows, stop = np.ones_like(over), just_before(cohort.stop, over)
    sets = RiskSets.of(cohort.start, stop, rows, happens, subjects=len(cohort.members))
    return AtRisk(rows, happens, sets)


def leaving_model(cohort: Histories, text: str, name: str, at_risk: AtRisk) -> Process:
    rows, happens, sets = at_risk
    design = cohort.design(text, rows, name, past=False, cox=sets is not None)
    return Process(design=design, response=padded(1.0 - happens), risk_sets=sets)


def _hopeless(
    cohort: Histories, setup: Setup, stages: list[Process], solution: Solution
) -> Iterator[JaxCausalWarning]:
    """A loss that was certain given the past: nobody who stayed can stand for that subject."""
    for stage in stages:
        name = stage.design.name
        rows, happens = setup.extras["watched"][name]
        chance = np.exp(solution.notes[name][0, : len(rows)])
        if "phi3" not in setup.active and np.any(certain := happens & (chance > 1 - 1e-4)):
            yield PositivityWarning(
                f"Positivity fails{cohort.place}: the {name} model separates the data. "
                f"{certain.sum()} rows (such as {cohort.where(certain)}) have almost no chance of "
                "staying in follow-up. Restrict the population, or merge rare levels."
            )
    if (weights := solution.notes.get("loss weights")) is None:
        return
    yield from thin_support(weights, cohort)
    if (share := np.average(weights, weights=cohort.subjects.weights[cohort.members])) < 0.85:
        yield PositivityWarning(
            f"Those followed to the end{cohort.place} stand for only {share:.0%} of the subjects "
            f"once weighted, so nobody stands for some who were lost ({cohort.who(weights == 0)} "
            "is one of the lost). Cut follow-up at an earlier end=, or revise the censoring model."
        )


class EpisodesFit(Fit):
    """A fit with models for treatment or loss on start-stop rows."""

    def diagnostics(self) -> Diagnostics:
        """For each model and period: the rows at risk, their events, and the weights so far.

        Weights are stabilised where the estimator does so. Irregular rows fall into ten periods.
        """
        tables = []
        for part in self._parts:
            cohort, notes = part.cohort(), part.solution.notes
            edges = cohort.grid
            if edges is None:
                edges = np.unique(np.quantile(cohort.start, np.arange(10) / 10, method="lower"))
            period = edges[np.searchsorted(edges, cohort.start, "right") - 1]
            for name, (rows, happens) in part.setup.extras.get("watched", {}).items():
                own = notes[name][0, : len(rows)]
                top = notes.get(f"{name} numerator", np.zeros((1, len(rows))))[0, : len(rows)]
                weight = np.exp(pd.Series(top - own).groupby(cohort.subject).cumsum())
                weight = weight.where(~happens | (name == "propensity"))
                frame = pd.DataFrame({"period": period, "event": happens, "weight": weight})
                frame = frame.assign(square=weight**2, chance=np.exp(own + 0 * weight))[rows]
                table = frame.groupby("period", as_index=False).agg(
                    at_risk=("event", "size"),
                    events=("event", "sum"),
                    weighted=("weight", "count"),
                    min_probability=("chance", "min"),
                    mean_weight=("weight", "mean"),
                    max_weight=("weight", "max"),
                    effective_size=("square", "mean"),
                )
                table["effective_size"] = table.eval("weighted * mean_weight**2 / effective_size")
                table.insert(0, "model", name)
                if part.arm is not None:
                    table.insert(0, "arm", part.arm)
                tables.append(table.fillna(0.0))
        weights = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
        return Diagnostics(weights, pd.DataFrame())
