"""The keywords of `MarginalLikelihood`, and the model that they describe."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.solver import Model
from jaxcausal.errors import ConvergenceError, SpecificationError, one_of
from jaxcausal.estimators.nested.marginal_likelihood import cautions
from jaxcausal.estimators.nested.marginal_likelihood.blip_model import likelihood_blip, linear_start
from jaxcausal.estimators.nested.marginal_likelihood.covariate_models import build_covariates
from jaxcausal.estimators.nested.marginal_likelihood.factors import CovariateFactor, Factor
from jaxcausal.estimators.nested.marginal_likelihood.fit import LikelihoodFit
from jaxcausal.estimators.nested.marginal_likelihood.model import LikelihoodModel
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import (
    EXTRA_PARAMETERS,
    OutcomeDistribution,
)
from jaxcausal.estimators.nested.marginal_likelihood.outcome_model import build_outcome
from jaxcausal.estimators.nested.marginal_likelihood.staying_models import (
    adherence_factors,
    loss_terms,
    protocol_rows,
)
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import BlipFunction, SelectionFunction, SensitivityValue
from jaxcausal.limits import require_at_most
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_count
from jaxcausal.sensitivity_parameters import ALPHA3

MOST_NODES = 1024
QUADRATURE_TOLERANCE = 1e-4


class MarginalLikelihood(WeightsForLoss[LikelihoodFit]):
    """Maximum likelihood for the law of Y(d): Robins (1998), sections 3.4, 4.2, 9.1 and 10.

    Each subject contributes (dH/dY) f(H) prod_m f(L_m | past, H) prod_m P(R_m | past, H). With no
    `blip` this is beta_mar: H is Y for those who stay on protocol and is integrated out for the
    others. A `blip` gives beta*_mar, `borrow` beta**_mar, and `propensity` with `alpha3` gives
    (17).

    Args:
        covariates: For each time-varying covariate, a formula or a `Regression` on the past and on
            the covariates listed before it. Y(d) is added to each.
        outcome: A formula for Y(d) in the first row's covariates. `mean` averages over them.
            One of these two keywords must be given; "1" alone says that leaving is at random.
        distribution: Of Y(d): "normal", "lognormal", "t", "binary", or a NumPyro distribution
            whose parameters are all estimated. By default binary for two values, or else normal.
        blip: A formula for the shift, which multiplies the treatment, or a JAX
            function(psi, y, a, row) that returns y without the row's treatment and increases in y.
        scale: A formula for the log of the factor by which treatment multiplies the outcome.
        coarse: One blip, on the row of first departure, stands for all that follows it.
        latent: Treatment in this many last periods has no effect.
        start: Starting values by name for a blip function's parameters; by default 0.
        borrow: Model the covariates after departure too.
        propensity: A formula for the log odds of staying on protocol.
        alpha3: Adds alpha3' q(Y(d), L) to those log odds. "estimate" maximises over it too, which
            rests on the parametric forms alone.
        selection: A formula that multiplies Y(d) to give q, or a function q(y, row).
        nodes: The number of quadrature nodes per subject, where there is no closed form. It is
            doubled until the integrals are accurate, up to 1,024.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.MarginalLikelihood(covariates={"x": "lag(x)"}).fit(data)
        >>> print(fit.params["difference"].round(1))
        0.1
    """

    _result: ClassVar[type[Fit]] = LikelihoodFit

    covariates: Mapping[str, ModelFormula] | None = None
    outcome: ModelFormula | None = None
    distribution: OutcomeDistribution | None = None
    blip: BlipFunction | None = None
    scale: str | None = None
    coarse: bool = False
    latent: int = 0
    start: Mapping[Any, float] | None = None
    borrow: bool = False
    propensity: ModelFormula | None = None
    alpha3: SensitivityValue | Literal["estimate"] = 0.0
    selection: SelectionFunction = "1"
    nodes: int = 48

    def __post_init__(self) -> None:
        if not isinstance(self.covariates, Mapping | None):
            raise SpecificationError(
                "covariates must be a dict from each column to its formula, such as "
                f"{{'x': 'lag(x)'}}, not {self.covariates!r}."
            )
        object.__setattr__(self, "covariates", self.covariates and dict(self.covariates))
        if isinstance(self.distribution, str):
            one_of("distribution", self.distribution, EXTRA_PARAMETERS)
        if isinstance(self.alpha3, str):
            one_of(ALPHA3, self.alpha3, ("estimate",))
        checked_count("latent", self.latent, 0)
        nodes = checked_count("nodes", self.nodes, 16)
        require_at_most(nodes, MOST_NODES, "quadrature nodes", "Leave nodes= out.")
        one_of("coarse", self.coarse, (False, True))
        one_of("borrow", self.borrow, (False, True))
        for name in ("borrow", "coarse", "latent", "start"):
            if getattr(self, name) and not self._has_blip:
                raise SpecificationError(f"{name}= has no meaning without blip=, such as blip='1'.")

    @property
    def _has_blip(self) -> bool:
        return self.blip is not None or self.scale is not None

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        """With as many nodes as the integrals need."""
        parts = super()._parts(data, devices, active)
        worst = max(parts, key=lambda part: float(part.solution.notes["quadrature error"]))
        if (error := float(worst.solution.notes["quadrature error"])) <= QUADRATURE_TOLERANCE:
            return parts
        if self.nodes == MOST_NODES or worst.model_as(LikelihoodModel).outcome.atoms is not None:
            raise ConvergenceError(
                f"The integrals over Y(d){worst.place} have a relative error of about {error:.1g}. "
                "Use a distribution with a lighter tail, or IPCW, which needs none."
            )
        finer = dataclasses.replace(self, nodes=min(2 * self.nodes, MOST_NODES))
        return finer._parts(data, devices, active)

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        at_risk, leaves = protocol_rows(self, cohort, setup)
        follow_up, dropout = loss_terms(self, cohort, setup, at_risk, leaves)
        counted = np.ones_like(cohort.seen) if follow_up is None else follow_up.seen
        at_risk, leaves = at_risk & counted[:, None], leaves & counted[:, None]
        known = cohort.seen & (self._has_blip or (at_risk & ~leaves)[:, -1])
        centre, spread = cohort.moments(cohort.outcome[known])
        y = np.where(known, cohort.outcome, centre)

        rows = cohort.present & counted[:, None]
        blip = likelihood_blip(self, cohort, setup, at_risk, rows) if self._has_blip else None
        untreated = known if blip is None else known & ~blip.dose.any(axis=1)
        baseline, outcome, positive = build_outcome(self, cohort, setup, y, known, untreated)
        blip, exposure = linear_start(cohort, blip, y, known, positive)
        modelled = rows if self.borrow else at_risk
        factors: list[Factor] = [
            *build_covariates(
                cohort, setup, self.covariates or {}, modelled, baseline, (centre, spread)
            ),
            *dropout,
        ]
        setup.targets.labels.append(Label("mean"))
        setup.targets.labels += [] if blip is None else [Label("psi", term) for term in blip.terms]
        factors += adherence_factors(self, cohort, setup, at_risk, leaves)
        integrates = cohort.any(counted & ~known)

        def by_autodiff(factor: Factor) -> bool:
            several = isinstance(factor, CovariateFactor) and factor.law.predictors > 1
            return not factor.normal if integrates else several

        cautions.describe(self, cohort, setup, at_risk, known, blip)
        return LikelihoodModel(
            outcome=outcome,
            factors=tuple(sorted(factors, key=by_autodiff)),
            y=y,
            known=known if integrates else None,
            spread=spread,
            blocks=sum(not by_autodiff(factor) for factor in factors),
            nodes=self.nodes,
            follow_up=follow_up,
            blip=blip,
            exposure=exposure,
        )
