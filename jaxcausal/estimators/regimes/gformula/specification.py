"""The g-computation algorithm estimator: Robins (1998), sections 3.1, 4.1 and 10."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcausal.checks.loss import warn_if_leavers_are_lost
from jaxcausal.checks.rules import checked_regime
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.regimes.gformula import cautions
from jaxcausal.estimators.regimes.gformula.building import JointModel
from jaxcausal.estimators.regimes.gformula.fit import GFormulaFit
from jaxcausal.estimators.regimes.gformula.problem import SimulatedProblem
from jaxcausal.estimators.regimes.gformula.regressions import LawParameters, LinearisedGFormula
from jaxcausal.estimators.regimes.gformula.treatment import is_dose
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Link
from jaxcausal.nuisance.staying import FollowUp
from jaxcausal.regimes.kinds import Regimes, in_arm
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.analysis import Part, require_solved
from jaxcausal.results.inference import checked_count, checked_range
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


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

    covariates: Mapping[str, ModelFormula] | None = None
    outcome: ModelFormula
    regime: Regimes = 0
    borrow: bool | None = None
    link: Link | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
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
        if self.bounds is not None:
            ranges = {x: checked_range(f"The bounds of {x!r}", y) for x, y in self.bounds.items()}
            object.__setattr__(self, "bounds", ranges)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        regime = in_arm(self.regime, cohort.arm, cohort.subjects.arms)
        if cohort.roles.exposure is None and not (np.isscalar(regime) and regime == 0):
            raise SpecificationError("A regime other than 0 needs a Panel with treatment=.")
        support = checked_regime(cohort, setup, regime)
        joint = JointModel.read(
            support, self.covariates or {}, self.outcome, self.bounds or {}, self.borrow
        )
        baseline = joint.baseline_data()
        borrows = any(map(joint.borrows, (*joint.covariates.values(), joint.outcome)))
        follow_up = self._follow_up(support, setup, borrows)
        all_borrow = all(map(joint.borrows, (*joint.drawn.values(), joint.outcome)))
        cautions.check_support(support, setup, is_dose(cohort), all_borrow)
        counted = cohort.present if follow_up is None else cohort.present & follow_up.seen[:, None]
        built = joint.laws(setup, counted, self.link)
        simulation, laws = joint.simulation(baseline, built, self.simulations, self.seed)
        pooled = simulation.regime.levels is not None or bool(self.borrow)
        cautions.check_formulas(support, setup, joint.drawn, joint.outcome, pooled)
        setup.labels.append(Label("mean"))
        blank = np.zeros(sum(law.size for law in laws))
        return LinearisedGFormula(
            parameters=LawParameters(laws=laws, follow_up=follow_up),
            means=np.zeros(len(counted)),
            anchor=blank,
            gradient=blank,
            simulation=simulation,
            regime=regime,
            borrows=all_borrow,
        )

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        """The models are fitted first. Then the simulation linearises the g-formula in them."""
        parts = []
        for part in super()._parts(data, devices, active):
            simulation = part.model_as(LinearisedGFormula).simulation
            sampling = data._subjects.weights[part.members]
            problem = SimulatedProblem(
                part.problem, simulation, sampling, part.settings, part.solution
            )
            require_solved(problem.solution, part.setup, part.place)
            parts.append(dataclasses.replace(part, problem=problem, solution=problem.solution))
            part.setup.warnings += cautions.simulation_warnings(parts[-1], problem)
        return parts

    def _follow_up(self, support: RegimeSupport, setup: Setup, borrows: bool) -> FollowUp | None:
        """The weights for loss. Where nothing later is used, to leave the regime is to finish."""
        cohort, loss, left = support.cohort, self._loss_process, support.leaves.any(axis=1)
        if not loss.is_weighted(setup):
            loss.unweighted(cohort, setup, cohort.present)
            if cohort.any(cohort.lost):
                setup.notes.append(
                    "The models condition on still being followed, and need no weights."
                )
            return None
        follow_up = loss.under_regime(support, setup, borrows=borrows)
        if follow_up.model is None:
            return None
        if "phi3" in setup.active:
            return follow_up
        if not (borrows and cohort.any(left & cohort.seen)):
            return follow_up.replace(seen=follow_up.seen | left)
        if loss.mentions_treatment(cohort):  # completers alone are used, whatever the formula
            warn_if_leavers_are_lost(cohort, setup, support.leaves)
        return follow_up
