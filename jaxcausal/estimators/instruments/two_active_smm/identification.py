"""How well the covariates separate the effects of the two treatments."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.columns import show
from jaxcausal.engine.resampling import Sample
from jaxcausal.errors import IdentificationWarning
from jaxcausal.estimators.instruments.two_active_smm.model import PROJECTIONS, TwoActiveModel
from jaxcausal.keywords import Level
from jaxcausal.results import display
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import WEAK


@dataclasses.dataclass(frozen=True)
class Identification:
    """How far the expected exposures are from proportional (Fischer et al. 2011, section 4).

    Attributes:
        strength: An F statistic for the combination of exposures that the instruments predict
            worst. It is about 1 or less if the parameters are not identified.
        cosine: Between the two expected exposures; 1 if they are proportional.
        k: The slope, through the origin, of the second arm's expected exposure on the first's.
        contrast: A fit of psi_first - k psi_second and of k, valid however weak the rest is.

    The last three are None unless each arm has one parameter.
    """

    strength: float
    cosine: float | None = None
    k: float | None = None
    contrast: Fit | None = None

    @property
    def weak(self) -> bool:
        return self.strength < WEAK

    def __repr__(self) -> str:
        verdict = "weak" if self.weak else "adequate"
        text = f"Identification is {verdict}: F = {self.strength:.3g}, against {WEAK:g}."
        if self.contrast is None:
            return text
        table = display.table_text(self.contrast.summary())
        return f"{text}\nCosine between the expected exposures: {self.cosine:.4f}\n\n{table}"


def cragg_donald(part: Part, sample: Sample) -> float:
    """The statistic of strength, with each arm's own residual variance and any clustering."""
    noted = part.solution.notes[PROJECTIONS]
    slopes = noted.interactions[1:]
    if not len(slopes):
        return np.inf
    weights = part.everyone(noted.weights)
    other = part.everyone(part.model_as(TwoActiveModel).basis.other)
    share = weights @ other
    influence = part.everyone(noted.first_stage)[:, 1:] * (weights * (other - share))[:, None]
    noise = sample.covariance(influence, part.members)
    signal = slopes @ noted.information @ slopes.T * share * (1 - share)
    scale = np.sqrt(np.outer(np.diag(signal), np.diag(signal)))
    worst = np.linalg.eigvals(np.linalg.solve(signal / scale, noise / scale)).real.max()
    return float(1 / (worst * (slopes.shape[1] - len(slopes) + 1))) if worst > 1e-20 else np.inf


def weak_identification(
    found: Identification, covariates: str, arms: Sequence[Level]
) -> IdentificationWarning:
    text = (
        f"The exposure effects are weakly identified (F = {found.strength:.2g}, below "
        f"{WEAK:g}): given covariates={covariates!r}, the expected exposures "
        "are close to proportional, so each psi and its interval are unreliable. "
    )
    if found.contrast is not None:
        name, value, se = found.contrast.summary().reset_index().iloc[0, :3]
        text += (
            f"The contrast {name} = {value:.4g} (standard error {se:.2g}), with "
            f"k = {found.k:.3g}, can still be estimated; see fit.identification(). "
            "`difference` is reliable only as far as k is near 1. "
        )
    both = " and ".join(map(show, arms))
    return IdentificationWarning(
        f"{text}Add baseline covariates that predict exposure differently in {both}."
    )
