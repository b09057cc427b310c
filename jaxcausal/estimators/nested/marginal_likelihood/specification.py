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
    """Maximum likelihood for Y(d), the outcome on protocol (Robins 1998, 3.4, 4.2, 9.1 and 10).

    It models the distribution of Y(d), and that of each covariate given Y(d). The treatment is 0 on
    protocol and 1 off it, and `mean` is the mean of Y(d). With a blip, `psi` is what a period off
    protocol adds to the outcome, so it is negative if leaving lowers the outcome.

    The fit's `posterior(method="nuts")` has options of its own. `chains` is 4 by default, and
    `warmup` is 500 draws in each. `target_accept` is 0.85, and should be raised if transitions
    diverge. `nuisance=True` also returns every other parameter. `priors` is a dict whose keys are
    "psi", "mean" or those of `fit.nuisance`. Each holds one NumPyro distribution for all its terms,
    or a dict by term, and may be nested under an arm's name. The default priors are normal, with
    mean 0 and a standard deviation of at least 10 on the scale of standardised data. The log of a t
    distribution's degrees of freedom has the prior N(log 10, 1).

    Args:
        covariates: A dict with a formula or a `Regression` for each column that changes over time.
            A formula may use the past, and the current values of the columns listed before it. Y(d)
            is added to each as a linear term. The first period is modelled too, and gets its own
            intercept if a lag of 0 would be unlike the column's values. Values that only restate
            the outcome or an earlier value are left out, and the summary says so.
        outcome: A formula for Y(d) in the covariates of each subject's first row, over which `mean`
            averages. Give this or `covariates`, or both. "1" alone says that leaving is completely
            at random.
        distribution: The distribution of Y(d), which is "normal", "lognormal", "t" or "binary". By
            default it is binary for an outcome with two values, and otherwise normal. It may also
            be a NumPyro class, or an instance that gives starting values, and all its continuous
            parameters are then estimated. `outcome` is a regression for the first that it has of
            `loc`, `mean`, `rate`, `scale`, `logits` and `probs`, on a scale without limits.
        blip: A formula that multiplies the treatment, for the amount by which it shifts the
            outcome. By default there is none, and nothing is used after a subject leaves the
            protocol. It may instead be a function blip(psi, y, a, row), written with `jax.numpy`.
            That returns the outcome y with the effect of the row's treatment a taken out, and must
            increase in y.
        scale: A formula for the log of the factor by which treatment multiplies the outcome. Its
            labels are like `psi[scale:Intercept]`, and a negative value shrinks the outcome towards
            0.
        coarse: True models the total effect of first leaving the protocol, whatever follows. Each
            subject then has at most one blip, whose terms are read on the row of that departure.
        latent: The number of final periods in which treatment comes too late to affect the outcome.
        start: A dict of starting values for the parameters of a blip function. By default they
            start at 0.
        borrow: With a blip, True also models the covariates after a departure. Put past treatment
            in their formulas, as in "lag(x) + lag(a)".
        propensity: A formula for the log odds of staying on protocol, so a positive coefficient
            means that such subjects are less likely to leave. It changes the estimate only if
            `alpha3` is not 0.
        alpha3: A sensitivity parameter, which adds alpha3 times Y(d) to those log odds. It is
            positive if subjects with a higher Y(d) are likelier to stay. "estimate" maximises over
            it too, which rests on the assumed distributions alone.
        selection: A formula whose terms multiply Y(d) there, each with its own alpha3, or a
            function q(y, row) that replaces Y(d).
        nodes: The number of quadrature points for each subject, where the integral over an unknown
            Y(d) has no closed form. It is doubled until the integrals are accurate, up to 1,024.
        phi3: A sensitivity parameter, which adds phi3 times the outcome to the log odds of staying
            in follow-up. Loss is then handled by weights, and that outcome is the recorded one. But
            with `integrate_loss`, or if there is no blip and nobody who left the protocol has an
            outcome, `censoring` is a factor of the likelihood and phi3 multiplies Y(d).
        integrate_loss: True integrates out the outcomes of those who are lost, and never weights
            for loss. Each column of `censoring` must then be in `covariates` or `outcome`. With a
            blip, loss after a departure generally needs `borrow` too.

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
