"""The keywords of `MarginalLikelihood`, and the model that they describe."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.solver import Model
from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.nested.marginal_likelihood import cautions
from jaxcausal.estimators.nested.marginal_likelihood.blip_model import likelihood_blip, linear_start
from jaxcausal.estimators.nested.marginal_likelihood.covariate_models import build_covariates
from jaxcausal.estimators.nested.marginal_likelihood.factors import CovariateFactor, Factor
from jaxcausal.estimators.nested.marginal_likelihood.fit import LikelihoodFit
from jaxcausal.estimators.nested.marginal_likelihood.keywords import MOST_NODES, LikelihoodKeywords
from jaxcausal.estimators.nested.marginal_likelihood.model import AT_MAXIMUM, LikelihoodModel
from jaxcausal.estimators.nested.marginal_likelihood.outcome_model import build_outcome
from jaxcausal.estimators.nested.marginal_likelihood.staying_models import (
    adherence_factors,
    loss_terms,
    protocol_rows,
)
from jaxcausal.estimators.traits import Traits
from jaxcausal.outcomes.measured import Measured

QUADRATURE_TOLERANCE = 1e-4


class MarginalLikelihood(LikelihoodKeywords[LikelihoodFit]):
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
        integrate_loss: Integrate the outcomes of those lost to follow-up out, and never weight for
            loss. `censoring` is then a factor of the likelihood, and `phi3` multiplies Y(d).

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.MarginalLikelihood(covariates={"x": "lag(x)"}).fit(data)
        >>> print(fit.params["difference"].round(1))
        0.1
    """

    _traits = Traits(result=LikelihoodFit)

    @builds(Measured)
    def _likelihood(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        at_risk, leaves = protocol_rows(self, cohort, setup)
        follow_up, dropout = loss_terms(self, cohort, setup, at_risk, leaves)
        counted = np.ones_like(cohort.seen) if follow_up is None else follow_up.seen
        at_risk, leaves = at_risk & counted[:, None], leaves & counted[:, None]
        known = cohort.seen & (self._has_blip or (at_risk & ~leaves)[:, -1])
        centre, spread = cohort.moments(cohort.outcome[known])
        y = np.where(known, cohort.outcome, centre)

        rows = cohort.present & counted[:, None]
        blip = likelihood_blip(self, cohort, setup, at_risk, known) if self._has_blip else None
        untreated = known if blip is None else known & ~blip.dose.any(axis=1)
        baseline, law, positive = build_outcome(self, cohort, setup, y, known, untreated)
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

        cautions.describe(self, cohort, setup, at_risk, leaves, known, blip)
        return LikelihoodModel(
            outcome=law,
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

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        """With as many nodes as the integrals need."""
        errors = [float(part.solution.notes[AT_MAXIMUM].quadrature_error) for part in parts]
        error, worst = max(zip(errors, parts, strict=True), key=lambda pair: pair[0])
        if error <= QUADRATURE_TOLERANCE:
            return parts
        if self.nodes == MOST_NODES or worst.model_as(LikelihoodModel).outcome.atoms is not None:
            raise ConvergenceError(
                f"The integrals over Y(d){worst.place} have a relative error of about {error:.1g}. "
                "Use a distribution with a lighter tail, or IPCW, which needs none."
            )
        return again(changed(self, nodes=min(2 * self.nodes, MOST_NODES)))
