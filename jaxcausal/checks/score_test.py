"""Whether a g-estimator's Wald intervals and p-values agree with its own score test."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import IdentificationWarning
from jaxcausal.results import inference
from jaxcausal.results.analysis import Part
from jaxcausal.results.scores import ScoreFit

MANY_UNITS = 60  # an effective number of subjects from which the two tests are taken to agree
GAP = 0.6  # between the two statistics, in standard errors


def wald_against_score(
    fit: ScoreFit, part: Part, *, imprecise: bool = False
) -> Iterator[IdentificationWarning]:
    """Compare the two tests of a part's psi: at 0, and at the ends of each 95% Wald interval.

    The score test is a program of its own, so it is run only where the two may differ: if few
    subjects carry the estimate, or the caller knows it to be `imprecise`.
    """
    labels = zip(fit._names, fit._labels, strict=True)
    names = [name for name, label in labels if label.name == "psi" and label.arm == part.arm]
    squares = fit.influence[names].to_numpy() ** 2
    if not imprecise and np.all(effective_number(squares) >= MANY_UNITS):
        return
    names, scores = fit._score_test(part, names)
    estimate, covariance = fit.params[names].to_numpy(), fit.cov.loc[names, names].to_numpy()
    if scores is None or np.isnan(at_zero := inference.quadratic_form(estimate, covariance)):
        return
    reach = float(inference.critical(0.95))
    steps = reach * covariance / np.sqrt(np.diag(covariance))[:, None]
    points = np.vstack([np.zeros_like(estimate), estimate - steps, estimate + steps])
    statistics = np.array([inference.quadratic_form(*score) for score in scores(points)])
    wald_p, score_p = (inference.Test("", x, len(names)).p_value for x in (at_zero, statistics[0]))
    listed = ", ".join(names)
    if (wald_p < 0.05) != (score_p < 0.05) and abs(at_zero**0.5 - statistics[0] ** 0.5) > GAP:
        finding = f"p = {wald_p:.2g} for {listed} = 0, but the score test gives p = {score_p:.2g}"
    elif np.any(statistics[1:] < (reach - GAP) ** 2):
        finding = f"an interval for {listed} that ends well inside the score test's"
    else:
        return
    yield IdentificationWarning(
        f"The Wald test gives {finding}. The estimating function is far from linear, so the "
        "standard errors, intervals and p-values shown are unreliable. Report "
        "fit.confidence_set() instead."
    )
