"""From `blip=` and `scale=` to the likelihood's blip, with a starting value of psi."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError
from jaxcausal.estimators.nested.blips import (
    Blip,
    FormulaBlip,
    acting_periods,
    build_blip,
    describe_blip,
)
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords


def likelihood_blip(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup, at_risk: np.ndarray, known: np.ndarray
) -> Blip:
    """It acts on the `known` outcomes: if it is coarse, only while `at_risk` of a departure."""
    acts = acting_periods(cohort, spec.latent) & known[:, None]
    dose = cohort.treatment((at_risk if spec.coarse else cohort.present) & acts)
    describe_blip(setup, spec.blip, spec.scale, coarse=spec.coarse, latent=spec.latent)
    return build_blip(
        cohort, spec.blip, dose, dose != 0, kind="distribution", scale=spec.scale, start=spec.start
    )


def linear_start(
    cohort: Cohort, blip: Blip | None, y: np.ndarray, known: np.ndarray, positive: bool
) -> tuple[Blip | None, np.ndarray | None]:
    """For H = y - exposure psi: the blip started at least squares, and the exposure.

    If H must be `positive`, the start is moved until it is.
    """
    if not isinstance(blip, FormulaBlip):
        return blip, None
    exposure = blip.size * np.einsum("knt,nt->nk", blip.columns, blip.dose)
    centre, spread = cohort.moments(y[known])
    design = np.column_stack([np.ones(len(y)), exposure / spread])[known]
    gram, moments = map(cohort.total, (design.T @ design, design.T @ (y[known] - centre) / spread))
    start = np.linalg.lstsq(gram, moments, rcond=1e-10)[0][1:]
    if not positive:
        return blip.replace(start=start), exposure
    shifts = [sign * 2.0**k * np.eye(len(start))[0] for k in range(-4, 5) for sign in (-1, 1)]
    for candidate in (start, 0 * start, *shifts):
        if not cohort.any(y - exposure @ candidate <= 0):
            return blip.replace(start=candidate), exposure
    raise DataError(
        f"Y(d) must be positive, but no shift makes the outcome {cohort.roles.outcome!r} of "
        f"{cohort.where(y <= 0)} so. Use another distribution."
    )
