"""Weights, numbers at risk and balance by period, and the warnings that they call for."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.engine.arrays import find
from jaxcausal.errors import JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.nuisance.design import Design
from jaxcausal.results import plots
from jaxcausal.results.analysis import Part
from jaxcausal.results.setup import Watch

SEPARATED = 1e-4  # a fitted probability below this is taken for zero


def _design(part: Part, watch: Watch) -> Design | None:
    return next((d for d in find(Design, part.model) if d.name == watch.name), None)


def _covariates(part: Part, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the design's covariates among its terms, and their centred values."""
    kept = design.whitening.kept.copy()
    kept[: int(design.intercept)] = False
    transform = design.whitening.transform[np.ix_(kept, kept)]
    values = np.tensordot(
        np.linalg.inv(transform).T, part.problem.fetch(design.columns, 1)[kept], 1
    )
    return design.intercepts + np.flatnonzero(kept), values


def _culprit(part: Part, watch: Watch, cells: np.ndarray) -> str:
    """The term that contributes most to the linear predictor in the marked cells."""
    design, coefficients = _design(part, watch), part.solution.reports.get(watch.name)
    if design is None or coefficients is None or len(coefficients) != design.size:
        return ""
    positions, values = _covariates(part, design)
    if not len(positions):
        return ""
    hosts = part.problem.devices.hosts
    contribution = np.abs(coefficients[positions] * hosts.total(values[:, cells].sum(axis=1)))
    return f", mainly through {design.terms[positions[np.argmax(contribution)]]}"


def weight_warnings(part: Part, cohort: Any) -> Iterator[JaxCausalWarning]:
    """Separation, periods that a model plainly misses, and weights that rest on few subjects."""
    notes, hosts = part.solution.notes, part.problem.devices.hosts
    for watch in part.setup.watches:
        support = notes[watch.name]
        if hosts.any(hopeless := watch.rows & (support < SEPARATED)):
            yield PositivityWarning(
                f"Positivity fails{part.place}: the {watch.name} model separates the data"
                f"{_culprit(part, watch, hopeless)}. {hosts.total(hopeless.sum())} rows (such as "
                f"{cohort.where(hopeless)}) have almost no chance of staying on the regime and in "
                "follow-up, so nobody in the data stands for them. Restrict the population, or "
                "merge rare levels."
            )
        quiet = np.flatnonzero(hosts.total(watch.events.sum(axis=0)) == 0)
        expected = hosts.total(((1 - support[:, quiet]) * watch.rows[:, quiet]).sum(axis=0))
        if expected.max(initial=0) > 12 and f"{watch.name} weight" not in notes:
            yield ModelWarning(
                f"The {watch.name} model{part.place} expects {expected.max():.0f} events"
                f"{cohort.period(quiet[expected.argmax()])}, where there are none. Give it an "
                f"intercept per period with C({cohort.roles.time})."
            )
    if "weights" in notes:
        yield from thin_support(notes["weights"], cohort, part.place)


def thin_support(
    own: np.ndarray, cohort: Any, place: str | None = None, members: Any = slice(None)
) -> Iterator[JaxCausalWarning]:
    """Warn if the weights, of which this host holds its `own`, rest on few subjects."""
    weights = cohort.rows.hosts.joined(own[members])
    place = cohort.place if place is None else place
    counted, effective = np.count_nonzero(weights), _effective_size(weights)
    if effective < max(0.1 * counted, min(10, len(weights) / 5)):
        yield PositivityWarning(
            f"Support is thin{place}: {counted} of {len(weights)} subjects carry weight, "
            f"and their effective number is {effective:.1f}. The largest weight is "
            f"{weights.max() / weights.sum():.0%} of the total "
            f"({cohort.rows.who(own == weights.max())}). The estimate and its "
            "standard error are unreliable; see fit.diagnostics()."
        )


def _effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / max((weights**2).sum(), 1e-300))


def _factors(part: Part, watch: Watch) -> np.ndarray:
    """Each row's contribution to its subject's weight."""
    notes = part.solution.notes
    if f"{watch.name} weight" in notes:
        return np.where(watch.rows, notes[f"{watch.name} weight"], 1.0)
    support = notes[watch.name]
    own = np.maximum(np.where(watch.events, 1 - support, support), 1e-300)
    return np.where(watch.rows, (watch.contrast | ~watch.events) / own, 1.0)


def _by_period(part: Part, watch: Watch) -> dict[str, np.ndarray]:
    hosts, support = part.problem.devices.hosts, part.solution.notes[watch.name]
    members = np.broadcast_to(watch.members, len(watch.rows))
    last = np.cumprod(_factors(part, watch), axis=1) * members[:, None]
    weights = last * watch.rows
    masks = (watch.rows, watch.events & watch.rows, weights > 0, weights, weights**2, last)
    at_risk, events, weighted, total, squares, all_weights = (
        hosts.total(x.sum(axis=0)) for x in masks
    )
    return {
        "at_risk": at_risk,
        "events": events,
        "weighted": weighted,
        "min_probability": np.min(hosts.gather(np.where(watch.rows, support, 1).min(axis=0)), 0),
        "mean_weight": all_weights / hosts.total(members.sum()),
        "max_weight": np.max(hosts.gather(weights.max(axis=0)), axis=0),
        "effective_size": total**2 / np.maximum(squares, 1e-300),
    }


def _balance(part: Part, watch: Watch, periods: pd.Index, sampling: np.ndarray) -> pd.DataFrame:
    design, hosts = _design(part, watch), part.problem.devices.hosts
    if design is None:
        return pd.DataFrame(columns=["period", "term", "before", "after"])
    positions, values = _covariates(part, design)
    rows = part.problem.fetch(design.rows) * sampling[:, None]

    def mean(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return hosts.total((x * weights).sum(axis=1)) / hosts.total(weights.sum(axis=0))

    with np.errstate(divide="ignore", invalid="ignore"):
        overall = mean(values, rows)
        spread = np.sqrt(mean((values - overall[:, None]) ** 2, rows))
        size = np.sqrt((values**2).mean(axis=(1, 2)))[:, None]
        spread[~(spread > 1e-9 * size)] = np.nan

        def difference(factors: Any) -> np.ndarray:
            if watch.contrast:
                treated, untreated = (rows * factors * g for g in (watch.events, ~watch.events))
                return (mean(values, treated) - mean(values, untreated)) / spread
            return (mean(values, rows * factors) - overall) / spread

        factors = _factors(part, watch)
        before, after = difference(factors > 0), difference(factors)
    index = pd.MultiIndex.from_product([[design.terms[i] for i in positions], periods])
    table = pd.DataFrame({"before": before.ravel(), "after": after.ravel()}, index).dropna()
    return table.rename_axis(["term", "period"]).swaplevel().reset_index()


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Tables by arm, model and period.

    `weights` has the numbers at risk, with an event (leaving, loss or treatment) and with any
    weight, then the smallest fitted probability of staying, and the mean, the largest and the
    effective number of the cumulative weights. `balance` has standardised mean differences before
    and after weighting by the period's own factor.
    """

    weights: pd.DataFrame
    balance: pd.DataFrame

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Diagnostics:
        weights, balance = [], []
        for part in parts:
            cohort = part.cohort() if part.setup.watches else None
            for watch in part.setup.watches:
                assert cohort is not None
                keys = {"arm": part.arm, "regime": part.regime, "model": watch.name}
                sampling = cohort.subjects.weights[cohort.members]
                table = pd.DataFrame({"period": cohort.periods, **_by_period(part, watch)})
                weights.append(_keyed(table, keys))
                balance.append(_keyed(_balance(part, watch, cohort.periods, sampling), keys))
        return cls(_stacked(weights), _stacked(balance))

    def plot(self) -> Any:
        """Effective sample size by period, and covariate balance. Returns the figure."""
        return plots.diagnostics(self.weights, self.balance)

    def __repr__(self) -> str:
        if self.weights.empty:
            return "This fit has no treatment or censoring model, so it has no weights."
        text = "Weights\n" + self.weights.to_string(index=False, float_format="{:.3f}".format)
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
