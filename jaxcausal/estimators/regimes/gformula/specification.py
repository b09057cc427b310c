"""The g-computation algorithm estimator: Robins (1998), sections 3.1, 4.1 and 10."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcausal.checks.formulas import check_covariate
from jaxcausal.checks.loss import warn_if_leavers_are_lost
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    SpecificationError,
    nearest,
    one_of,
)
from jaxcausal.estimators.regimes.gformula import models, summary
from jaxcausal.estimators.regimes.gformula.fit import GFormulaFit
from jaxcausal.estimators.regimes.gformula.following import Regime, treatment_model
from jaxcausal.estimators.regimes.gformula.models import LawFormula
from jaxcausal.estimators.regimes.gformula.policy import reads_table
from jaxcausal.estimators.regimes.gformula.problem import SimulatedProblem
from jaxcausal.estimators.regimes.gformula.regressions import LinearisedGFormula, Parameters
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.estimators.regimes.gformula.sources import BaselineData
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.expression import Expression
from jaxcausal.nuisance.staying import FollowUp
from jaxcausal.results.analysis import Part, require_solved
from jaxcausal.results.inference import checked_count, checked_range
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

OUTCOME_FAMILIES = ("normal", "binary", "count", "bounded")


class GFormula(WeightsForLoss[GFormulaFit]):
    """The parametric g-formula: Robins (1998), sections 3.1, 4.1 and 10.

        mean = integral of E[Y | l_0..l_K, a_0..a_K] prod_m dF(l_m | l_0..l_{m-1}, a_0..a_{m-1}),

    with each a_m set by the regime. First rows come from the data and later ones are simulated.

    Args:
        covariates: A formula or `Regression` for each time-varying covariate, in the order in
            which they are drawn. A formula may use the current values of those before it.
        outcome: The regression of the outcome on the last period's row.
        regime: A level, one level per period, a function from the data frame to levels, a
            `RandomRegime`, a `MixedRegime`, or a dict of named regimes.
        borrow: True fits every model on everyone, and False on those who have followed the regime
            so far. By default a model is fitted on everyone if its formula mentions the treatment.
        link: "identity", "logit" or "log", for the outcome. By default it is "logit" if the
            outcome has two values or stated bounds.
        bounds: (low, high) for each bounded covariate, and for the outcome if it is bounded.
        simulations: The least number of simulated subjects for each arm and regime. Every subject
            starts the same number, and at least four.
        seed: Of the random numbers, which all regimes share.
        censoring: If given, the models are fitted on those followed to the end, weighted for loss.
            Otherwise they condition on still being followed.
    """

    _result = GFormulaFit

    covariates: Any = None
    outcome: Any
    regime: Any = 0
    borrow: bool | None = None
    link: str | None = None
    bounds: Any = None
    simulations: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("borrow", self.borrow, (None, True, False))
        one_of("link", self.link, (None, "identity", "logit", "log"))
        checked_count("simulations", self.simulations, 1)
        checked_count("seed", self.seed, 0)
        for name, example in (("covariates", "'lag(x)'"), ("bounds", "(0, 100)")):
            if not isinstance(given := getattr(self, name), Mapping | None):
                raise SpecificationError(
                    f"{name} must be a dict by column, such as {{'x': {example}}}, not {given!r}."
                )
            object.__setattr__(self, name, None if given is None else dict(given))
        for name, pair in (self.bounds or {}).items():
            self.bounds[name] = checked_range(f"The bounds of {name!r}", pair)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        regime, bounds = Regime(cohort, self.regime), self.bounds or {}
        covariates = self._covariates(cohort)
        outcome = self._outcome(cohort)
        stated = [*covariates.values(), outcome, *filter(None, [regime.model])]
        expressions = [(x.formula.model, x.formula.expression) for x in stated]
        expressions += [("regime", expression) for expression in regime.expressions.values()]
        sources = self._sources(cohort, expressions, regime)
        at_risk, leaves = regime.rows()
        borrows = any(self._borrows(cohort, model) for model in (*covariates.values(), outcome))
        follow_up = self._loss(cohort, setup, at_risk & ~leaves, leaves, borrows)
        counted = cohort.present if follow_up is None else cohort.present & follow_up.seen[:, None]
        period = np.arange(len(cohort.periods))
        last = (period == period[-1]) & cohort.seen[:, None]

        built = []
        for name, model in covariates.items() if len(period) > 1 else ():
            rows = counted & (period > 0) & (self._borrows(cohort, model) | at_risk)
            if name == cohort.roles.outcome:
                rows[:, -1] &= cohort.seen
            built.append(models.column_model(cohort, name, model, rows, bounds.get(name)))
            summary.describe(cohort, setup, model, built[-1], self._borrows(cohort, model))
        drawn = len(built)
        repeated = drawn > 0 and cohort.roles.outcome in covariates
        rows = last & (self._borrows(cohort, outcome) | (at_risk & (repeated | ~leaves)))
        if repeated:
            summary.outcome_precedes_treatment(cohort, setup)
        built.append(
            models.outcome_model(cohort, outcome, rows, self.link, bounds.get(cohort.roles.outcome))
        )
        summary.describe(cohort, setup, outcome, built[-1], self._borrows(cohort, outcome))
        if regime.model is not None:
            built.append(treatment_model(cohort, regime.model, counted))
            summary.describe(cohort, setup, regime.model, built[-1], everyone=True)

        models.refuse_levels_of_numbers(built, drawn)
        recipes = models.placed(built)
        calls = (call for _, expression in expressions for call in expression.histories())
        setup.extras["simulation"] = Simulation(
            sources=sources,
            histories=tuple(dict.fromkeys(calls)),
            covariates=tuple(recipes[:drawn]),
            ranges={
                r.column: summary.observed_range(cohort, r.column)
                for r in recipes[:drawn]
                if r.family == "normal"
            },
            outcome=recipes[drawn],
            policy=regime.policy(list(covariates), recipes[-1] if regime.model else None),
            random=len(period) > 1 and (drawn > 0 or regime.random),
            simulations=self.simulations,
            seed=self.seed,
        )
        own = [*(covariates.values() if drawn else ()), outcome]
        setup.extras["borrowed"] = all(self._borrows(cohort, model) for model in own)
        setup.extras["regime"] = self.regime
        setup.labels.append(Label("mean"))
        summary.support(cohort, setup, regime, at_risk, leaves)
        if regime.random or self.borrow:
            summary.treatment_terms(cohort, setup, own)
        laws = tuple(model.law for model in built)
        blank = np.zeros(sum(law.size for law in laws))
        parameters = Parameters(laws=laws, follow_up=follow_up)
        return LinearisedGFormula(
            parameters=parameters, means=np.zeros(len(rows)), anchor=blank, gradient=blank
        )

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        """The models are fitted first. Then the simulation gives the tangent, which is solved."""
        parts = []
        for part in super()._parts(data, devices, active):
            simulation, sampling = (
                part.setup.extras["simulation"],
                data._subjects.weights[part.members],
            )
            problem = SimulatedProblem(
                part.problem, simulation, sampling, part.settings, part.solution
            )
            require_solved(problem.solution, part.setup, part.place)
            parts.append(dataclasses.replace(part, problem=problem, solution=problem.solution))
            part.setup.warnings += summary.simulation_warnings(parts[-1], problem)
        return parts

    def _covariates(self, cohort: Cohort) -> dict[str, LawFormula]:
        roles, names, found = cohort.roles, list(self.covariates or ()), {}
        for name in (self.bounds or {}).keys() - {*names, roles.outcome}:
            raise SpecificationError(
                f"bounds= names {name!r}, which is neither a covariate nor the outcome. "
                f"{nearest(name, [*names, roles.outcome])}"
            )
        for name in names:
            reserved = name in ("outcome", "censoring", "regime", "weights", "parameters")
            model = models.read_model(self.covariates[name], cohort, name + " covariate" * reserved)
            current = model.formula.expression.after_baseline(current=True)
            cohort.refuse_present(current, name)
            check_covariate(cohort, name, current, names)
            found[name] = model
        return found

    def _outcome(self, cohort: Cohort) -> LawFormula:
        given = self.outcome
        if getattr(given, "per_period", None):  # it has one period
            given = dataclasses.replace(given, per_period=None)
        model, name = (
            models.read_model(given, cohort, "outcome", OUTCOME_FAMILIES),
            cohort.roles.outcome,
        )
        expression, single = model.formula.expression, len(cohort.periods) == 1
        if name in (expression.columns() if single else expression.after_baseline(current=True)):
            raise SpecificationError(
                f"The outcome model uses {name!r}, whose value in the last period is the outcome "
                f"itself. For its earlier values write lag({name})."
            )
        return model

    def _sources(
        self, cohort: Cohort, expressions: list[tuple[str, Expression]], regime: Regime
    ) -> BaselineData:
        cohort.require_outcomes()
        names = list(self.covariates or ())
        used = {name for _, expression in expressions for name in expression.columns()}
        table = reads_table(regime.rule) or reads_table(regime.known)
        sources = BaselineData.read(cohort, names, used, all_columns=table)
        for model, expression in expressions:
            sources.require(expression.after_baseline(), names, model)
        return sources

    def _loss(
        self, cohort: Cohort, setup: Setup, follows: np.ndarray, leaves: np.ndarray, borrows: bool
    ) -> FollowUp | None:
        """The weights for loss. Where nothing later is used, to leave the regime is to finish."""
        left = leaves.any(axis=1)
        if self.censoring is not None or "phi3" in setup.active:
            if "phi3" in setup.active and cohort.any(cohort.lost):
                follow_up = self._loss_process.past_leaving(cohort, setup, leaves)
            elif borrows and cohort.any(left & cohort.seen):
                follow_up = self._loss_process.among(cohort, setup, cohort.present)
                warn_if_leavers_are_lost(cohort, setup, leaves)
            else:
                follow_up = self._loss_process.among(cohort, setup, follows)
                follow_up = follow_up.replace(seen=follow_up.seen | left)
            return None if follow_up.model is None else follow_up
        setup.counts["lost to follow-up"] = cohort.count(cohort.lost)
        if setup.counts["lost to follow-up"]:
            setup.assumptions.append(
                "Loss to follow-up depends on the outcome only through the measured past that the "
                "models use."
            )
            setup.notes.append("The models condition on still being followed, and need no weights.")
        return None

    def _borrows(self, cohort: Cohort, model: LawFormula) -> bool:
        if self.borrow is not None and cohort.roles.exposure is not None:
            return self.borrow
        return cohort.roles.exposure is None or cohort.mentions_treatment(model.formula, "")
