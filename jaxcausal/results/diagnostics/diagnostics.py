"""Weights, numbers at risk and balance by period."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.weights.fitted import covariates_of, design_of, weight_factors
from jaxcausal.processes.weights.notes import ROW_FACTORS, ROW_SUPPORT
from jaxcausal.processes.weights.population import tilt_of
from jaxcausal.results import plots


def _tilts(part: Part, weighting: WeightingModel) -> np.ndarray:
    """Subjects by periods. The tilt towards a population is in the first weight for treatment."""
    tilts = np.ones(weighting.rows.shape)
    if weighting.name == PROPENSITY:
        tilts[:, 0] = tilt_of(part)
    return tilts


def _by_period(part: Part, weighting: WeightingModel) -> dict[str, np.ndarray]:
    hosts, support = part.problem.devices.hosts, part.solution.notes[ROW_SUPPORT.of(weighting.name)]
    members = np.broadcast_to(weighting.members, len(weighting.rows))
    tilts = _tilts(part, weighting)
    factors = weight_factors(part, weighting) * tilts
    last = (np.cumprod(factors, axis=1) if weighting.accumulates else factors) * members[:, None]
    weights = last * weighting.rows
    masks = (
        weighting.rows,
        weighting.events & weighting.rows,
        weights > 0,
        weights,
        weights**2,
        last,
    )
    population = members
    if (
        part.setup.checks.subgroup is not None
        and ROW_FACTORS.of(weighting.name) in part.solution.notes
    ):
        population = part.setup.checks.subgroup
    at_risk, events, weighted, total, squares, all_weights = (
        hosts.total(x.sum(axis=0)) for x in masks
    )
    return {
        "at_risk": at_risk,
        "events": events,
        "weighted": weighted,
        "min_probability": np.min(
            hosts.gather(np.where(weighting.rows, support, 1).min(axis=0)), 0
        ),
        "mean_weight": all_weights / hosts.total(population @ tilts[:, 0]),
        "max_weight": np.max(hosts.gather(weights.max(axis=0)), axis=0),
        "effective_size": total**2 / np.maximum(squares, 1e-300),
    }


def _for_subgroup(
    part: Part, weighting: WeightingModel, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the rows that a model is to balance, and of those that they should resemble.

    The first treatment weight makes the followers stand for the subgroup, in every later step too.
    """
    inside, first = part.setup.checks.subgroup, part.solution.notes.get(ROW_FACTORS.of(PROPENSITY))
    if inside is None:
        return rows, rows
    carried = rows * (inside[:, None] if first is None else first[:, :1])
    if weighting.name != PROPENSITY:
        return carried, carried
    return (
        np.column_stack([rows[:, 0], carried[:, 1:]]),
        np.column_stack([rows[:, 0] * inside, carried[:, 1:]]),
    )


def _balance(
    part: Part, weighting: WeightingModel, periods: pd.Index, sampling: np.ndarray
) -> pd.DataFrame:
    design, hosts = design_of(part, weighting), part.problem.devices.hosts
    if design is None:
        return pd.DataFrame(columns=["period", "term", "before", "after"])
    positions, values = covariates_of(part, design)
    rows = part.problem.fetch(design.rows) * sampling[:, None]
    if not weighting.contrast:
        rows = rows * weighting.rows
    rows, population = _for_subgroup(part, weighting, rows)
    population = population * (tilts := _tilts(part, weighting))

    def mean(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return hosts.total((x * weights).sum(axis=1)) / hosts.total(weights.sum(axis=0))

    with np.errstate(divide="ignore", invalid="ignore"):
        overall = mean(values, population)
        spread = np.sqrt(mean((values - overall[:, None]) ** 2, population))
        size = np.sqrt((values**2).mean(axis=(1, 2)))[:, None]
        spread[~(spread > 1e-9 * size)] = np.nan

        def difference(factors: Any) -> np.ndarray:
            if weighting.contrast:
                treated, untreated = (
                    rows * factors * g for g in (weighting.events, ~weighting.events)
                )
                return (mean(values, treated) - mean(values, untreated)) / spread
            return (mean(values, rows * factors) - overall) / spread

        factors = weight_factors(part, weighting)
        before, after = difference(factors > 0), difference(factors * tilts)
    index = pd.MultiIndex.from_product([[design.terms[i] for i in positions], periods])
    table = pd.DataFrame({"before": before.ravel(), "after": after.ravel()}, index).dropna()
    return table.rename_axis(["term", "period"]).swaplevel().reset_index()


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Tables by arm, model and period.

    `weights` has the numbers at risk, with an event (leaving, loss or treatment) and with any
    weight, then the smallest fitted probability of staying, and the mean, the largest and the
    effective number of the cumulative weights. `balance` has standardised mean differences before
    and after weighting by the period's own factor. Those who stay are compared with all who were
    at risk in that period, or with the subgroup of `among=`. `losses` has the cross-validated loss
    of each `Learner`, beside that of a constant.
    """

    weights: pd.DataFrame
    balance: pd.DataFrame
    losses: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    remark: str = ""

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Diagnostics:
        weights, balance = [], []
        for part in parts:
            cohort = part.cohort_as(Cohort) if part.setup.checks.weighting_models else None
            for weighting in part.setup.checks.weighting_models:
                assert cohort is not None
                keys = {"arm": part.arm, "regime": part.regime, "model": weighting.name}
                sampling = cohort.subjects.weights[cohort.members]
                if part.setup.checks.weight_table is None:
                    table = pd.DataFrame({"period": cohort.periods, **_by_period(part, weighting)})
                    weights.append(_keyed(table, keys))
                balance.append(_keyed(_balance(part, weighting, cohort.periods, sampling), keys))
            if part.setup.checks.weight_table is not None:
                keys = {"arm": part.arm, "regime": part.regime, "model": "all"}
                weights.append(_keyed(part.setup.checks.weight_table(part), keys))
        losses = [
            _keyed(pd.DataFrame(part.setup.checks.losses), {"arm": part.arm, "regime": part.regime})
            for part in parts
        ]
        return cls(_stacked(weights), _stacked(balance), _stacked(losses))

    def plot(self) -> Any:
        """Effective sample size by period, and covariate balance. Returns the figure."""
        return plots.diagnostics(self.weights, self.balance)

    def __repr__(self) -> str:
        if self.losses.empty:
            return self._of_weights()
        table = self.losses.to_string(index=False, float_format="{:.4g}".format)
        return f"{self._of_weights()}\n\nCross-validated losses\n{table}"

    def _of_weights(self) -> str:
        if self.weights.empty:
            return "This fit has no treatment or censoring model, so it has no weights."
        text = "Weights\n" + self.weights.to_string(index=False, float_format="{:.3f}".format)
        text += self.remark and f"\n{self.remark}"
        if self.balance.empty:
            return text
        keys = [c for c in self.balance if c not in ("period", "before", "after")]
        worst = self.balance.set_index(keys)[["before", "after"]].abs().groupby(keys, sort=False)
        table = worst.max().to_string(float_format="{:.3f}".format)
        return f"{text}\n\nBalance: the largest standardised difference over periods\n{table}"


def _keyed(table: pd.DataFrame, keys: dict[str, Any]) -> pd.DataFrame:
    keys = {name: value for name, value in keys.items() if value is not None}
    return table.assign(**keys)[[*keys, *table.columns]]


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    tables = [table for table in tables if not table.empty]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
