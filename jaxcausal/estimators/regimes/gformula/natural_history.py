"""One arm with no intervention: as it was observed, and as the models simulate it."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part, require_solved
from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula import count_laws, models, problem
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.regressions import LAW_PARAMETERS, LawParameters
from jaxcausal.estimators.regimes.gformula.simulation import SimulatedRows, Simulation
from jaxcausal.estimators.regimes.gformula.terms.translator import giving_labels
from jaxcausal.estimators.regimes.gformula.treatment import is_drawn_by_level, treatment_law
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.formulas.syntax import quoted
from jaxcausal.models.laws import CATEGORICAL
from jaxcausal.processes.covariates.baseline import BaselineData
from jaxcausal.regimes.support import RegimeSupport

Key = tuple[str, int]  # a variable and a period
Tally = Callable[[str, Any, Any, int, np.ndarray], None]  # a name, values, levels, period, weights


def _measures(name: str, values: Any, levels: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A number as it is, and labels as the share of each level."""
    if not isinstance(values, pd.Categorical):
        yield name, values
        return
    for level in list(levels)[len(levels) == 2 :]:
        yield f"{name} = {show(level)}", np.where(pd.isna(values), np.nan, values == level)


def _treatment_law(cohort: Cohort, model: models.LawFormula, rows: np.ndarray) -> models.LawModel:
    if not is_drawn_by_level(cohort, model.family):
        return models.column_model(cohort, str(cohort.roles.exposure), model, rows)
    return treatment_law(cohort, Setup(), model, rows)


class NaturalHistory:
    """One arm and regime.

    If every model was fitted on everyone, treatment is drawn from a model of its own. Otherwise the
    models describe only those on the regime, so paths follow it and are weighted by their chance of
    having done so. Paths are also weighted by their chance of still being followed.
    """

    def __init__(
        self,
        part: Part,
        propensity: ModelFormula | None,
        censoring: ModelFormula | None,
        competing: ModelFormula | None,
    ) -> None:
        self.part, self.cohort = part, part.cohort_as(Cohort)
        cohort, fit = self.cohort, problem.simulated(part)
        self.simulation = simulation = fit.simulation
        self.last, self.weights = simulation.last, cohort.subjects.weights[cohort.members]
        self.covariates = [fitted.column for fitted in simulation.covariates]
        self.everyone = fit.linearised.borrows or simulation.regime.levels is not None
        self.everyone |= bool(simulation.natural)
        self.everyone &= len(cohort.levels) > 1
        self.rows, leaves = cohort.present, np.zeros_like(cohort.present)
        if not self.everyone:
            support = RegimeSupport.of(cohort, fit.linearised.regime)
            self.rows, leaves = support.at_risk, support.leaves
        self.stays, usable = self.rows & ~leaves, np.ones_like(leaves)
        self.repeated = cohort.roles.outcome in self.covariates
        usable[:, -1] = cohort.seen | (not self.repeated)

        self.formulas: list[models.LawFormula] = []
        self.built: dict[str, models.LawModel] = {}
        if self.everyone or cohort.any(leaves & usable):
            model = self._stated(propensity, "propensity", "lag(`{}`)")
            cohort.parse(model.formula, "propensity", past=True)
            self.built["propensity"] = (
                _treatment_law(cohort, model, self.rows & usable)
                if self.everyone
                else models.event_model(cohort, model, self.rows & usable, ~leaves)
            )
        self._add_losses(self.stays & usable, censoring, competing)
        self._add_drawn_counts()
        self.theta = part.solution.notes[LAW_PARAMETERS][0]
        fitted_laws = models.placed(list(self.built.values()), len(self.theta))
        self.fitted_laws: dict[str, FittedLaw] = dict(zip(self.built, fitted_laws, strict=True))
        if self.built:
            parameters = LawParameters(laws=tuple(model.law for model in self.built.values()))
            solution = part.problem.with_model(parameters).solve({})
            require_solved(solution, part.setup, part.place)
            self.theta = np.append(self.theta, solution.targets)
        self.simulation = self._extended(simulation, self.formulas)

    def _stated(self, given: ModelFormula | None, name: str, treatment: str) -> models.LawFormula:
        default = self._formula(self.simulation, treatment if self.everyone else None)
        model = models.read_model(default if given is None else given, self.cohort, name)
        for count in model.formula.expression.columns(current=True) & {
            *models.counted(self.cohort)
        }:
            raise SpecificationError(
                f"The {name} model reads {count!r}, which is known only as the period ends. For "
                f"earlier counts write lag({quoted(count)})."
            )
        self.formulas.append(model)
        return model

    def _add_losses(
        self, rows: np.ndarray, censoring: ModelFormula | None, competing: ModelFormula | None
    ) -> None:
        self._add_staying("censoring", censoring, rows, self.cohort.lost)

    def _add_staying(
        self, name: str, given: ModelFormula | None, rows: np.ndarray, leaves: np.ndarray
    ) -> None:
        if self.cohort.any(rows & leaves):
            model = self._stated(given, name, "`{}`")
            self.built[name] = models.event_model(self.cohort, model, rows, ~leaves)

    def _add_drawn_counts(self) -> None:
        """If the added models read earlier counts, which the fit had no need to draw."""
        cohort, count = self.cohort, self.simulation.count
        read = {name for model in self.formulas for name in model.formula.expression.columns()}
        if count is None or count.law is not None or count.column not in read or not self.last:
            return
        self.built[count_laws.DRAWN] = count_laws.drawn_model(cohort, count.stated, count.rows)

    def _formula(self, simulation: Simulation, treatment: str | None) -> str:
        roles, baseline = self.cohort.roles, simulation.baseline
        names = [*self.covariates, *(name for name in baseline.first if name in baseline.constant)]
        terms = [f"`{name}`" for name in names]
        if self.last:
            terms.insert(0, f"C(`{roles.time}`)")
        if self.last and simulation.count is not None and simulation.count.law is not None:
            name = quoted(simulation.count.column)
            terms += [f"log1p(lag({name}))", *[f"log1p(cum(lag({name})))"] * (self.last > 1)]
        if treatment is not None and (self.last or not treatment.startswith("lag")):
            terms += map(treatment.format, roles.treatments)
        return " + ".join(terms) or "1"

    def _extended(self, simulation: Simulation, added: list[models.LawFormula]) -> Simulation:
        """The simulation with what the added models need."""
        expressions, old = [model.formula.expression for model in added], simulation.baseline
        used = {*old.first, *old.timed, *(name for x in expressions for name in x.columns())}
        count, columns = simulation.count, simulation.regime.stated[0].columns
        names = [
            x for x in columns if x not in (*old.roles.treatments, *models.counted(self.cohort))
        ]
        baseline = BaselineData.read(
            self.cohort, names, used, all_columns=simulation.regime.reads_table
        )
        for model in added:
            known = [*names, *models.counted(self.cohort)]
            baseline.require(model.formula.expression.after_baseline(), known, model.name)
        if count is not None and count_laws.DRAWN in self.fitted_laws:
            count = dataclasses.replace(count, law=self.fitted_laws[count_laws.DRAWN])
        inner = (call.inner for x in expressions for call in x.histories())
        regime = dataclasses.replace(simulation.regime, usual=None)
        watched = [(law, self._last_needed(name)) for name, law in self._watched.items()]
        return dataclasses.replace(
            simulation,
            baseline=baseline,
            labelled=simulation.labelled | giving_labels(self.cohort, inner),
            last=self.last,
            regime=regime,
            natural=self._natural(len(baseline.order)),
            bias=None,
            count=count,
            intervenes=not self.everyone and len(self.cohort.levels) > 1,
            watched=tuple(watched),
            random=simulation.random or self.everyone or count_laws.DRAWN in self.built,
        )

    def _natural(self, subjects: int) -> tuple[NaturalValue, ...]:
        cohort = self.cohort
        if self.everyone:
            law = self.fitted_laws["propensity"]
            permanent = cohort.permanent_levels if law.family in CATEGORICAL else None
            return (NaturalValue(cohort.coding, None, law, permanent),)
        if len(cohort.levels) > 1:
            return ()
        return (NaturalValue(cohort.coding, np.full(subjects, cohort.levels[0]), None, None),)

    @property
    def _watched(self) -> dict[str, FittedLaw]:
        """The laws of staying, on the regime or in follow-up."""
        drawn = (count_laws.DRAWN, *["propensity"] * self.everyone)
        return {name: law for name, law in self.fitted_laws.items() if name not in drawn}

    def _last_needed(self, name: str) -> int:
        """The last period in which a path must stay."""
        return self.last - (name == "censoring" and self.repeated)

    def _chance(self, name: str, period: int, rows: SimulatedRows) -> Any:
        if name not in self._watched or period > self._last_needed(name):
            return 1.0
        return rows.watched[list(self._watched).index(name)]

    def simulated(self) -> dict[Key, float]:
        simulation, roles = self.simulation, self.cohort.roles
        sums: dict[Key, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
        sampling = self.cohort.everyone(self.weights)[simulation.baseline.order]

        def add(name: str, values: Any, levels: Any, period: int, weights: np.ndarray) -> None:
            for label, numbers in _measures(name, values, levels):
                known = ~np.isnan(numbers)
                sums[label, period] += weights[known] @ numbers[known], weights[known].sum()

        for batch in simulation.batches(self.part.problem.devices):
            weights = sampling[batch.subjects]
            for period, rows in enumerate(simulation.rows(batch, self.theta)):
                for law in simulation.covariates:
                    if law.column != roles.outcome or period < self.last:
                        add(law.column, rows.columns[law.column], law.levels, period, weights)
                for alone in self.cohort.each_treatment if self.everyone else ():
                    column = str(alone.roles.exposure)
                    add(column, rows.columns[column], alone.labels, period, weights)
                weights = weights * self._chance("propensity", period, rows)
                weights = self._end_period(period, rows, weights, add)
        return {key: total / weight for key, (total, weight) in sums.items() if weight > 0}

    def _end_period(
        self, period: int, rows: SimulatedRows, weights: np.ndarray, add: Tally
    ) -> np.ndarray:
        """Tally what follows the treatment, and give the weights of the paths that go on."""
        weights = weights * self._chance("censoring", period, rows)
        if period == self.last:
            add(self.cohort.roles.outcome, rows.predicted[0], None, period, weights)
        return weights

    def observed(self) -> dict[Key, tuple[float, float]]:
        """Means with their standard errors."""
        columns, cohort = self._observed_columns(), self.cohort
        final = columns.setdefault(cohort.roles.outcome, np.full(self.rows.shape, np.nan))
        final[:, -1] = np.where(self.stays[:, -1], cohort.outcome, np.nan)
        return self._means(columns, self.weights[:, None])

    def _observed_columns(self) -> dict[str, np.ndarray]:
        cohort, columns = self.cohort, {}
        levels = {fitted.column: fitted.levels for fitted in self.simulation.covariates}
        if self.everyone:
            levels |= {str(x.roles.exposure): x.labels for x in cohort.each_treatment}
        for name, each in levels.items():
            for label, numbers in _measures(name, cohort.rows.column(name, labels=True), each):
                columns[label] = np.where(self.rows, cohort.spread(numbers), np.nan)
        return columns

    def _means(
        self, columns: dict[str, np.ndarray], row_weights: np.ndarray
    ) -> dict[Key, tuple[float, float]]:
        found, total = {}, self.cohort.total
        for label, values in columns.items():
            weights, values = row_weights * ~np.isnan(values), np.nan_to_num(values)
            mass = total(weights.sum(axis=0))
            mean = total((weights * values).sum(axis=0)) / np.maximum(mass, 1e-300)
            spread = self._se(self.cohort.everyone(weights * (values - mean)))
            for m in np.flatnonzero(mass):
                found[label, int(m)] = mean[m], spread[m] / mass[m]
        return found

    def _se(self, influence: np.ndarray) -> np.ndarray:
        """Of each column's sum, given a row for each of the part's subjects."""
        sample = self.cohort.subjects.sample
        return np.sqrt(np.diag(sample.covariance(influence, self.part.members)))
