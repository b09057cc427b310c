"""The natural course of an event: its observed risk or mean count, and the same from the models."""

from __future__ import annotations

import numpy as np
from scipy import special

from jaxcausal.data.panel.endings import Ending
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.regimes.gformula.natural_history import Key, NaturalHistory, Tally
from jaxcausal.estimators.regimes.gformula.simulation import SimulatedRows
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.models.namespace import namespace
from jaxcausal.models.product_limit import cumulative_incidence, hazard, survival_before

LOSS, REMOVAL, DEPARTURE = "censoring", "removal of competing events", "censoring between periods"


def _incidences(event: Array, competing: Array, recurs: bool) -> Array:
    """The risk or the mean count, and the risk of the competing event."""
    if recurs:
        own, ends = (survival_before(competing) * event).cumsum(axis=-1), 0.0
    else:
        own, ends = cumulative_incidence(event, competing), event
    return namespace(event).stack([own, cumulative_incidence(competing, ends)])


class _ObservedRisks(Model):
    """Aalen-Johansen's or Ghosh and Lin's estimates, with known row weights."""

    at_risk: Array
    event: Array
    competing: Array
    recurs: bool = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        total = weights @ self.at_risk
        each = (hazard(weights @ (self.at_risk * x), total) for x in (self.event, self.competing))
        return _incidences(next(each), next(each), self.recurs).ravel()


class NaturalRisk(NaturalHistory):
    """Means are among those who are still at risk.

    Censoring for which the user gave a formula is weighted out of the data. Any other is modelled
    and put into the simulation. Either way, the two sides estimate the same thing.
    """

    def _add_losses(
        self, rows: np.ndarray, censoring: ModelFormula | None, competing: ModelFormula | None
    ) -> None:
        cohort, roles = self.cohort, self.cohort.roles
        unseen, other = cohort.ends_in(Ending.UNSEEN), cohort.ends_in(Ending.COMPETING)
        removes = self.simulation.competing is None
        self.at_risk = rows & ~unseen & ~(other & removes)
        self.last = min(self.last, int(np.count_nonzero(cohort.by_period(self.at_risk))) - 1)
        period = np.arange(len(cohort.periods))
        rows = rows & (period <= self.last)
        survivors = self.at_risk & ~other & ~cohort.ends_in(Ending.EVENT) & (period < self.last)
        stages = [
            (LOSS, censoring, rows, unseen),
            (REMOVAL, competing, rows & ~unseen, other & removes),
            (DEPARTURE, censoring, survivors, cohort.lost),
        ]
        self.weighted = {name for name, given, _, _ in stages if given is not None}
        for stage in stages:
            self._add_staying(*stage)
        own = f"{'count' if cohort.recurs else 'risk'} of {roles.outcome}"
        self.risks = [own, f"risk of {roles.competing}"][: 2 - removes]

    def _last_needed(self, name: str) -> int:
        """The stages that are weighted out of the data are not simulated."""
        return -1 if name in self.weighted else self.last - (name == DEPARTURE)

    def _end_period(
        self, period: int, rows: SimulatedRows, weights: np.ndarray, add: Tally
    ) -> np.ndarray:
        weights = weights * self._chance(LOSS, period, rows) * self._chance(REMOVAL, period, rows)
        event, competing, *_ = (*rows.predicted, 0.0)
        own, ends = (event, 0.0) if self.cohort.recurs else (event * (1 - competing), event)
        for name, expected in zip(self.risks, (own, competing), strict=False):
            add(name, expected, None, period, weights)
        return weights * (1 - competing) * (1 - ends) * self._chance(DEPARTURE, period, rows)

    def simulated(self) -> dict[Key, float]:
        found, hazards = super().simulated(), np.zeros((2, self.last + 1))
        cells = [(i, m) for i in range(len(self.risks)) for m in range(self.last + 1)]
        for i, m in cells:
            hazards[i, m] = found.get((self.risks[i], m), 0.0)
        risks = _incidences(hazards[0], hazards[1], self.cohort.recurs)
        return found | {(self.risks[i], m): risks[i, m] for i, m in cells}

    def observed(self) -> dict[Key, tuple[float, float]]:
        cohort = self.cohort
        within = self._inverse(LOSS) * self._inverse(REMOVAL)
        through = np.cumprod(within * self._inverse(DEPARTURE), axis=1)
        before = np.pad(through[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        model = _ObservedRisks(
            at_risk=self.at_risk * before * within,
            event=cohort.events,
            competing=cohort.ends_in(Ending.COMPETING),
            recurs=cohort.recurs,
        )
        solution = self.part.problem.with_model(model).solve({})
        assert solution.influence is not None
        risks = solution.targets.reshape(2, -1)
        se = self._se(solution.influence).reshape(2, -1)
        found = {
            (name, m): (risks[i, m], se[i, m])
            for i, name in enumerate(self.risks)
            for m in range(self.last + 1)
        }
        return found | self._means(self._observed_columns(), self.weights[:, None] * before)

    def _inverse(self, name: str) -> np.ndarray:
        """One over each row's chance of staying, if the data are weighted for this stage."""
        if name not in self.weighted or name not in self.built:
            return np.ones(self.rows.shape)
        law, start = self.built[name].law, self.fitted_laws[name].start
        with computing():
            linear = np.asarray(law.design.predict(self.theta[start : start + law.size]))
        return 1 / np.where(law.design.rows & (law.response > 0), special.expit(linear), 1.0)
