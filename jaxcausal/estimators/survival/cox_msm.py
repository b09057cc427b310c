"""The marginal structural Cox model, fitted with stabilised inverse probability weights."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.checks.weights import thin_support
from jaxcausal.columns import first
from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, Arrays, shared
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    JaxCausalWarning,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.survival.follow_up import (
    EpisodesFit,
    FollowsEpisodes,
    leaving_model,
)
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.cox import TIES, RiskSets, fit_cox
from jaxcausal.nuisance.processes import Loss, Process
from jaxcausal.nuisance.rowwise import Layout, RowDesign, padded
from jaxcausal.processes.episode_treatment import TIMINGS, AtRisk, Decisions
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

PIECES = 30  # a weight that changes in continuous time is updated this many times


class Factor(Arrays):
    """One stabilised weight: the chance of the history under `numerator` over `denominator`."""

    denominator: Process
    numerator: Process
    at_start: Array = shared()  # the rows whose own outcome is known as they start
    slot: Array | None = shared()  # for a Cox model, how far its hazard has run in each piece

    def log_weight(self, solve: Solver, layout: Layout, weights: Array, row: Array) -> Array:
        top, bottom = (model.fit(solve, weights) for model in (self.numerator, self.denominator))
        ratio, sets = top.log_chance - bottom.log_chance, self.denominator.risk_sets
        total = (layout.before(ratio) + ratio * self.at_start)[row]
        if sets is None:
            return total
        lost = [x.risk[row] * sets.over(x.steps, sets.enter[row], self.slot) for x in (top, bottom)]
        return total + jnp.where(self.at_start[row], 0.0, lost[1] - lost[0])


class WeightedCox(Model):
    """The weighted partial likelihood, over pieces of rows on which the weights are constant."""

    layout: Layout
    structural: RowDesign
    factors: tuple[Factor, ...]
    loss: Loss | None  # under phi3, only those followed to the end count
    risk_sets: RiskSets
    row: Array = shared()  # of each piece

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        layout, weights = self.layout, self.layout.spread(weights)
        logs = sum(x.log_weight(solve, layout, weights, self.row) for x in self.factors)
        inverse = jnp.where(self.risk_sets.leave > self.risk_sets.enter, jnp.exp(logs), 0.0)
        if self.loss is not None:
            inverse *= self.loss.weights(solve, layout, weights, sensitivity)[
                layout.first[self.row]
            ]
        solve.note("piece weights", inverse[None])
        columns, weights = self.structural.columns[:, self.row], weights[self.row] * inverse
        theta = fit_cox(solve, "structural", self.risk_sets, columns, weights, structural=True)
        return self.structural.raw(theta)


class CoxMSMFit(EpisodesFit):
    """A fitted marginal structural Cox model."""

    _better = "lower"

    def hazard_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """exp(beta) with its interval."""
        table = np.exp(pd.concat([self.params, self.conf_int(level)], axis=1))
        return table.set_axis([str(x._replace(name="hazard_ratio")) for x in self._labels])


class CoxMSM(FollowsEpisodes[CoxMSMFit]):
    """Marginal structural Cox model: hazard of T(a) at t = baseline(t) exp(beta' f(a, t)).

    The variance includes the fitted weights.

    Args:
        structural: The formula f, of the treatment history and baseline covariates. By default it
            is the current treatment.
        propensity: A formula for the treatment given the past.
        numerator: The formula that stabilises the weights. By default it has the previous
            treatment, and an intercept per period if `propensity` has them.
        competing: A formula for competing events. By default they count as loss to follow-up.
        timing: "rows" if treatment is chosen as each row starts; "continuous" if at any moment.
            By default it follows from the data, and the summary says which.
        decisions: A 0/1 column that marks the only rows on which treatment could change.
        ties: "efron" or "breslow".
    """

    _result: ClassVar[type[Fit]] = CoxMSMFit

    structural: str | None = None
    propensity: Any
    numerator: Any = None
    competing: Any = None
    timing: str | None = None
    decisions: str | None = None
    ties: str = "efron"

    def __post_init__(self) -> None:
        one_of("timing", self.timing, TIMINGS)
        one_of("ties", self.ties, TIES)

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        cohort.require_events("CoxMSM")
        cohort.require_binary("CoxMSM", "For doses, use SNFTM.")
        structural = self._structural(cohort, setup)
        decisions = Decisions.find(cohort, setup, self.propensity, self.timing, self.decisions)
        pairs = [self._treatment(cohort, setup, decisions)]
        lost, finished = self._leavers(cohort, setup)
        loss = self._loss(cohort, setup, lost, finished, cohort.exit - cohort.entry)
        for stage in loss.stages if loss.tilt is None else ():
            name = stage.design.name
            at_risk = AtRisk(*setup.extras["watched"][name], stage.risk_sets)  # type: ignore[call-arg]
            text = _intercepts(cohort, getattr(self, name), name)
            top = leaving_model(cohort, text, f"{name} numerator", at_risk)
            pairs.append((stage, top, np.zeros_like(cohort.opens)))
        row, start, stop, moment = _pieces(cohort, any(x.risk_sets for x, _, _ in pairs))
        factors = tuple(
            Factor(
                denominator=bottom,
                numerator=top,
                at_start=padded(at_start),
                slot=bottom.risk_sets and padded(np.searchsorted(bottom.risk_sets.times, moment)),
            )
            for bottom, top, at_start in pairs
        )
        fails = cohort.last_row_of(cohort.event)[row] & (stop == cohort.stop[row])
        size = len(cohort.members)
        sets = RiskSets.of(start, stop, np.ones_like(fails), fails, subjects=size, ties=self.ties)
        setup.checks.append(functools.partial(_weight_warnings, cohort, decisions.at_risk, row))
        setup.assumptions += [
            "Treatment depends on prognosis only through the measured past.",
            "The models are right, and either treatment is possible at every decision.",
        ]
        return WeightedCox(
            layout=cohort.layout(),
            structural=structural,
            factors=factors,
            loss=None if loss.tilt is None else loss,
            risk_sets=sets,
            row=padded(row),
        )

    def _formula(self, cohort: Histories) -> str:
        return quoted(cohort.roles.treatment) if self.structural is None else self.structural

    def _structural(self, cohort: Histories, setup: Setup) -> RowDesign:
        text, name = self._formula(cohort), "structural"
        expression = cohort.parse(text, name, past=False).expression
        for column in _changing(cohort, expression):
            raise SpecificationError(
                f"The structural model uses {column!r}, which changes over time "
                f"({cohort.where(cohort.varies(column))}). A marginal model takes only the "
                f"treatment and baseline covariates: use baseline({column}), or SNFTM."
            )
        if cohort.roles.treatment not in expression.columns():
            raise SpecificationError(
                f"The structural model {text!r} must use the treatment {cohort.roles.treatment!r}."
            )
        design = cohort.design(text, np.ones_like(cohort.opens), name, past=False, cox=True)
        if not design.whitening.kept.all():
            raise IdentificationError(
                f"The structural term {design.terms[first(~design.whitening.kept)]} is constant or "
                f"a combination of the terms before it{cohort.place}. Remove it."
            )
        setup.labels += [Label("beta", term) for term in design.terms]
        setup.counts["events"] = int(cohort.event.sum())
        setup.models[name] = f"Cox, {text}; {self.ties.title()}'s method for ties"
        setup.remedies[name] = "A group may have no events, or a term may depend on time alone."
        return design

    def _treatment(
        self, cohort: Histories, setup: Setup, decisions: Decisions
    ) -> tuple[Process, Process, np.ndarray]:
        (rows, happens, sets), treatment = decisions.at_risk, cohort.roles.treatment
        at_start, numerator = rows, self.numerator
        if sets is not None:
            at_start = happens & (cohort.dose != decisions.reference)
            if np.ptp(cohort.entry) > 0:
                setup.warnings.append(
                    DataWarning(
                        f"Entry is staggered{cohort.place}, and the model for treatment compares "
                        f"subjects at the same {cohort.roles.start!r}. If treatment depends on the "
                        "time since entry, that biases the estimate: count time from each entry."
                    )
                )
            if np.any(again := cohort.changes & ~np.roll(happens & ~at_start, 1)):
                raise DataError(
                    "In continuous time CoxMSM models one change of treatment, in one direction, "
                    f"but there is another for {cohort.where(again)}. Use SNFTM, or put the rows "
                    "on a common grid."
                )
        if numerator is None:
            numerator = _intercepts(cohort, self.propensity, "propensity")
            if sets is None and np.ptp((np.roll(cohort.dose, 1) * ~cohort.opens)[rows]) > 0:
                numerator += f" + lag({quoted(treatment)})"
        text, _ = formula_of(numerator, cohort.cells, "numerator", ("binary",))
        expression = cohort.parse(text, "numerator").expression
        for column in _changing(cohort, expression):
            raise SpecificationError(
                f"The numerator uses {column!r}, which changes over time, so the weights would "
                f"leave its confounding in. Remove it, or use baseline({column})."
            )
        adjusted = cohort.parse(
            self._formula(cohort), "structural", past=False
        ).expression.columns()
        extra = [x for x in sorted(expression.columns() - adjusted) if not cohort.is_time(x)]
        if extra:
            setup.warnings.append(
                ModelWarning(
                    f"The numerator uses {', '.join(extra)}, but the structural model does not, so "
                    "confounding by them stays in. Add them to structural=."
                )
            )
        setup.extras["watched"] = {"propensity": (rows, happens)}
        bottom = decisions.model(setup, self.propensity, "propensity")
        return bottom, decisions.model(setup, text, "propensity numerator"), at_start

    def _leavers(self, cohort: Histories, setup: Setup) -> tuple[np.ndarray, np.ndarray]:
        """Who is lost, and who could not have been when their last row stopped."""
        lost = cohort.lost | cohort.competing
        if cohort.roles.lost is not None:
            return lost, cohort.event
        if cohort.end is not None or self.censoring is not None:
            end = cohort.exit.max() if cohort.end is None else cohort.end
            lost = lost | (~cohort.event & (cohort.exit < end))
        else:
            setup.assumptions.append("Censoring is unrelated to prognosis.")
        return lost, ~lost


def _changing(cohort: Histories, expression: Expression) -> Iterator[str]:
    """The columns used, other than treatment and time, that change within a subject."""
    for name in sorted(expression.after_baseline() - {cohort.roles.treatment}):
        if cohort.varies(name).any() and not (cohort.is_time(name) or cohort.keeps_time(name)):
            yield name


def _intercepts(cohort: Histories, model: Any, name: str) -> str:
    """The part of a model's formula that gives its intercepts."""
    text, _ = formula_of(model, cohort.cells, name, ("binary",))
    found = cohort.periods_in(cohort.parse(text, name, past=False))
    return "1" if found is None else f"C({quoted(found[0])})"


def _pieces(cohort: Histories, split: bool) -> tuple[np.ndarray, ...]:
    """Each piece's row, start and stop, and the moment at which its weights are read.

    That moment is the median event time of the piece's window, and so is the same for everyone.
    """
    if not split:
        return np.arange(len(cohort.start), dtype=np.int32), cohort.start, cohort.stop, cohort.start
    windows = np.unique(cohort.exit[cohort.event])
    groups = np.array_split(windows, min(PIECES, len(windows)))
    edges = np.array([-np.inf, *(group[-1] for group in groups[:-1]), np.inf])
    low = np.searchsorted(edges, cohort.start, "right") - 1
    counts = np.searchsorted(edges, cohort.stop, "left") - low
    row = np.repeat(np.arange(len(low), dtype=np.int32), counts)
    window = low[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
    start = np.maximum(cohort.start[row], edges[window])
    stop = np.minimum(cohort.stop[row], edges[window + 1])
    return row, start, stop, np.array([np.median(group) for group in groups])[window]


def _weight_warnings(
    cohort: Histories, at_risk: AtRisk, row: np.ndarray, solution: Solution
) -> Iterator[JaxCausalWarning]:
    rows, _, sets = at_risk
    own = solution.notes["propensity"][0, : len(rows)]
    if sets is None and np.any(certain := rows & (own > -1e-7)):
        yield PositivityWarning(
            f"Positivity fails{cohort.place}: the propensity model separates the data. On "
            f"{certain.sum()} rows (such as {cohort.where(certain)}) the other treatment was "
            "impossible. Restrict the population, merge rare levels, or use SNFTM."
        )
    largest = np.zeros(len(cohort.members))
    np.maximum.at(largest, cohort.subject[row], solution.notes["piece weights"][0, : len(row)])
    yield from thin_support(largest, cohort)
