"""The natural-course check: do the fitted models reproduce the data that they were fitted to?"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxcausal.columns import show
from jaxcausal.data.baseline import BaselineData
from jaxcausal.data.cohort import Cohort
from jaxcausal.estimators.regimes.gformula import draws, models
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.regressions import LawParameters, LinearisedGFormula
from jaxcausal.estimators.regimes.gformula.simulated_regime import UsualCare
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.estimators.regimes.gformula.treatment import is_dose, treatment_law
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.nuisance.laws import CATEGORICAL
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results import display, plots
from jaxcausal.results.analysis import Part, require_solved
from jaxcausal.results.setup import Setup

Key = tuple[str, int]  # a variable and a period


def _measures(name: str, values: Any, levels: Any) -> Iterator[tuple[str, np.ndarray]]:
    """A number as it is, and labels as the share of each level."""
    if not isinstance(values, pd.Categorical):
        yield name, values
        return
    for level in list(levels)[len(levels) == 2 :]:
        yield f"{name} = {show(level)}", np.where(pd.isna(values), np.nan, values == level)


def _treatment_law(cohort: Cohort, model: models.LawFormula, rows: np.ndarray) -> models.LawModel:
    if is_dose(cohort) or model.family not in (None, *CATEGORICAL):
        return models.column_model(cohort, str(cohort.roles.exposure), model, rows)
    return treatment_law(cohort, Setup(frozenset()), model, rows)


class _NaturalHistory:
    """One arm and regime.

    If every model was fitted on everyone, treatment is drawn from a model of its own. Otherwise the
    models describe only those on the regime, so paths follow it and are weighted by their chance of
    having done so. Paths are also weighted by their chance of still being followed.
    """

    def __init__(
        self, part: Part, propensity: ModelFormula | None, censoring: ModelFormula | None
    ) -> None:
        self.cohort: Cohort = part.cohort()
        cohort, gformula = self.cohort, part.model_as(LinearisedGFormula)
        simulation = gformula.simulation
        roles, self.last = cohort.roles, len(cohort.periods) - 1
        self.covariates = [fitted.column for fitted in simulation.covariates]
        self.everyone = gformula.borrows or simulation.regime.levels is not None
        self.everyone &= len(cohort.levels) > 1
        self.rows, leaves = cohort.present, np.zeros_like(cohort.present)
        if not self.everyone:
            support = RegimeSupport.of(cohort, gformula.regime)
            self.rows, leaves = support.at_risk, support.leaves
        self.stays, usable = self.rows & ~leaves, np.ones_like(leaves)
        self.repeated = roles.outcome in self.covariates
        usable[:, -1] = cohort.seen | (not self.repeated)

        def stated(given: Any, name: str, treatment: str) -> models.LawFormula:
            default = self._formula(simulation, treatment if self.everyone else None)
            return models.read_model(default if given is None else given, cohort, name)

        chosen, built = {}, {}
        if self.everyone or cohort.any(leaves & usable):
            model = chosen["propensity"] = stated(propensity, "propensity", "lag(`{}`)")
            cohort.parse(model.formula, "propensity", past=True)
            built["propensity"] = (
                _treatment_law(cohort, model, self.rows & usable)
                if self.everyone
                else models.event_model(cohort, model, self.rows & usable, ~leaves)
            )
        if cohort.any(cohort.lost & self.stays & usable):
            model = chosen["censoring"] = stated(censoring, "censoring", "`{}`")
            built["censoring"] = models.event_model(
                cohort, model, self.stays & usable, ~cohort.lost
            )
        self.theta = part.solution.notes["parameters"][0]
        fitted_laws = models.placed(list(built.values()), len(self.theta))
        self.fitted_laws: dict[str, FittedLaw] = dict(zip(built, fitted_laws, strict=True))
        if built:
            parameters = LawParameters(laws=tuple(model.law for model in built.values()))
            solution = part.problem.with_model(parameters).solve({})
            require_solved(solution, part.setup, part.place)
            self.theta = np.append(self.theta, solution.targets)
        self.simulation = self._extended(simulation, list(chosen.values()))
        self.weights = cohort.subjects.weights[cohort.members]

    def _formula(self, simulation: Simulation, treatment: str | None) -> str:
        roles, baseline = self.cohort.roles, simulation.baseline
        names = [*self.covariates, *(name for name in baseline.first if name in baseline.constant)]
        terms = [f"`{name}`" for name in names]
        if self.last:
            terms.insert(0, f"C(`{roles.time}`)")
        if treatment is not None and (self.last or not treatment.startswith("lag")):
            terms.append(treatment.format(roles.exposure))
        return " + ".join(terms) or "1"

    def _extended(self, simulation: Simulation, added: list[models.LawFormula]) -> Simulation:
        """The simulation with what the added models need."""
        expressions, old = [model.formula.expression for model in added], simulation.baseline
        used = {*old.first, *old.timed, *(name for x in expressions for name in x.columns())}
        names = list(simulation.regime.rule.columns[: -1 if old.roles.exposure else None])
        baseline = BaselineData.read(
            self.cohort, names, used, all_columns=simulation.regime.reads_table
        )
        for model in added:
            baseline.require(model.formula.expression.after_baseline(), names, model.formula.model)
        calls = [*simulation.histories, *(call for x in expressions for call in x.histories())]
        histories, random = tuple(dict.fromkeys(calls)), simulation.random or self.everyone
        return dataclasses.replace(
            simulation, baseline=baseline, histories=histories, random=random
        )

    def _chance(self, name: str, paths: Paths) -> Any:
        if name not in self.fitted_laws or (
            name == "censoring" and self.repeated and paths.period == self.last
        ):
            return 1.0
        return special.expit(self.fitted_laws[name].predict(paths, self.theta)[1][0])

    def simulated(self) -> dict[Key, float]:
        simulation, theta, roles = self.simulation, self.theta, self.cohort.roles
        regime = simulation.regime
        sums: dict[Key, np.ndarray] = collections.defaultdict(lambda: np.zeros(2))
        sampling = self.cohort.everyone(self.weights)[simulation.baseline.order]

        def add(name: str, values: Any, levels: Any, paths: Paths, weights: np.ndarray) -> None:
            for label, numbers in _measures(name, values, levels):
                known = ~np.isnan(numbers)
                sums[label, paths.period] += weights[known] @ numbers[known], weights[known].sum()

        for batch in simulation.batches():
            paths, weights = simulation.start(batch), simulation.spread(sampling[batch.subjects])
            for period in range(self.last + 1):
                if period:
                    simulation.advance(paths, batch, theta, None)
                for fitted in simulation.covariates:
                    if fitted.column != roles.outcome or period < self.last:
                        add(fitted.column, paths.now[fitted.column], fitted.levels, paths, weights)
                if self.everyone:
                    self._treat(paths, simulation.uniform(batch, period, 0))
                    column = str(roles.exposure)
                    add(column, paths.now[column], self.cohort.labels, paths, weights)
                else:
                    weights = weights * self._chance("propensity", paths)
                    if regime.levels is None:
                        simulation.treat(paths, regime.rule.apply(paths, None, []).levels)
                    else:  # everyone had one level
                        simulation.treat(paths, self.cohort.levels[0])
                weights = weights * self._chance("censoring", paths)
            add(roles.outcome, simulation.expected(paths, theta)[0], None, paths, weights)
        return {key: total / weight for key, (total, weight) in sums.items() if weight > 0}

    def _treat(self, paths: Paths, uniform: np.ndarray) -> None:
        law = self.fitted_laws["propensity"]
        if law.levels is None:
            _, linear, extras = law.predict(paths, self.theta)
            drawn = draws.draw(law.family, linear, extras, uniform)
            paths.now[law.column] = law.values(drawn.response, paths)
        else:
            usual = UsualCare(law, self.cohort.permanent_levels).chances(paths, self.theta)
            drawn = draws.categorical(usual.chance, usual.slopes, uniform)
            self.simulation.treat(paths, law.levels[drawn.response])

    def observed(self) -> dict[Key, tuple[float, float]]:
        """Means with their standard errors."""
        cohort, roles, columns = self.cohort, self.cohort.roles, {}
        levels = {fitted.column: fitted.levels for fitted in self.simulation.covariates}
        if self.everyone:
            levels[str(roles.exposure)] = cohort.labels
        for name, each in levels.items():
            for label, numbers in _measures(name, cohort.rows.column(name, labels=True), each):
                columns[label] = np.where(self.rows, cohort.spread(numbers), np.nan)
        final = columns.setdefault(roles.outcome, np.full(self.rows.shape, np.nan))
        final[:, -1] = np.where(self.stays[:, -1], cohort.outcome, np.nan)
        found, total = {}, cohort.total
        for label, values in columns.items():
            weights, values = self.weights[:, None] * ~np.isnan(values), np.nan_to_num(values)
            mass = total(weights.sum(axis=0))
            mean = total((weights * values).sum(axis=0)) / np.maximum(mass, 1e-300)
            squares = total(((weights * (values - mean)) ** 2).sum(axis=0))
            for m in np.flatnonzero(mass):
                found[label, int(m)] = mean[m], np.sqrt(squares[m]) / mass[m]
        return found


@dataclasses.dataclass(frozen=True)
class NaturalCourse:
    """`table` has each variable's observed mean by period, its `se`, and its simulated mean.

    `among` says whether they are those of everyone or of the regime's followers. A simulated mean
    several standard errors from the observed one points to a wrong model.
    """

    table: pd.DataFrame

    @classmethod
    def of(
        cls, parts: Sequence[Part], propensity: ModelFormula | None, censoring: ModelFormula | None
    ) -> NaturalCourse:
        rows, done = [], set()
        for part in parts:
            borrows = part.model_as(LinearisedGFormula).borrows
            if borrows and part.arm in done:
                continue  # every regime has the same models
            done.add(part.arm)
            check = _NaturalHistory(part, propensity, censoring)
            simulated, periods = check.simulated(), check.cohort.periods
            keys = {
                "arm": part.arm,
                "regime": None if borrows else part.regime,
            }
            keys = {name: value for name, value in keys.items() if value is not None}
            keys["among"] = (
                "everyone" if check.everyone or len(check.cohort.levels) == 1 else "followers"
            )
            rows += [
                keys
                | {"variable": name, "period": periods[m], "observed": mean, "se": se}
                | {"simulated": simulated[name, m]}
                for (name, m), (mean, se) in check.observed().items()
                if (name, m) in simulated
            ]
        return cls(pd.DataFrame(rows))

    def plot(self) -> Any:
        """A panel for each variable. Returns the Axes, as an array."""
        import matplotlib.pyplot as plt

        variables = self.table["variable"].unique()
        across = min(3, len(variables))
        down = -(-len(variables) // across)
        size = (max(5.6, 3.6 * across), 0.8 + 2.8 * down)
        figure, grid = plt.subplots(down, across, figsize=size, layout="constrained", squeeze=False)
        periods = pd.Index(self.table["period"].unique())
        keys = [name for name in ("arm", "regime", "among") if name in self.table]
        groups, lines = list(self.table.groupby(keys, sort=False)), {}
        for ax, variable in zip(grid.flat, variables, strict=False):
            for i, (key, group) in enumerate(groups):
                table, colour = group[group["variable"] == variable], f"C{i}"
                x = periods.get_indexer(table["period"]) + 0.12 * (i - (len(groups) - 1) / 2)
                ax.errorbar(
                    x, table["observed"], 1.96 * table["se"], fmt="o", ms=4, color=colour, lw=1
                )
                name = plots.plain(", ".join(map(show, key)))
                (lines[name],) = ax.plot(x, table["simulated"], "x-", color=colour, lw=1.2)
            ticks = np.arange(len(periods))[:: -(-len(periods) // 8)]
            ax.set_xticks(ticks, [plots.plain(show(period)) for period in periods[ticks]])
            ax.set(xlabel="period", title=plots.plain(variable), xlim=(-0.5, len(periods) - 0.5))
            ax.spines[["top", "right"]].set_visible(False)
        for ax in grid.flat[len(variables) :]:
            ax.remove()
        figure.suptitle(
            "Observed means with 95% intervals (dots), and simulated (crosses)", fontsize=10
        )
        figure.legend(
            lines.values(),
            lines,
            frameon=False,
            loc="outside lower center",
            ncols=min(4, len(lines)),
        )
        return grid.ravel()[: len(variables)]

    def __repr__(self) -> str:
        return "Natural course\n\n" + self.table.to_string(index=False, float_format=display.NUMBER)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format=display.NUMBER)
