"""Cautions about a risk that depend on the time at which it is read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.checks.positivity import FEW_FOLLOWERS
from jaxcausal.checks.weights import thin_support, weights_so_far
from jaxcausal.engine.arrays import find
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.results.analysis import Part
from jaxcausal.results.timeline import RiskModel


def risk_warnings(part: Part) -> Iterator[JaxCausalWarning]:
    """For a risk, or for what is made from the risks up to its time, such as a restricted mean.

    The model notes its `risk weights`: those of the rows that decide each subject's status.
    """
    timeline, model = part.setup.timeline, next(find(RiskModel, part.model), None)
    yield from part.complete_case_warnings()
    if timeline is None or model is None:
        return
    last = int(model.last)
    risk = float(part.solution.targets[0]) if model is part.model else timeline.crude_risk(last)
    yield from weights_so_far(part, last)
    if not -1e-9 <= risk <= 1 + 1e-9:
        yield ModelWarning(
            f"The risk{part.place} is {risk:.3g} at {timeline.when(last)}, which is impossible. "
            "Use link='logit' if the outcome model is linear, and look for extreme weights."
        )
    weights = part.solution.notes.get("risk weights")
    if weights is not None and effective_number(part.everyone(weights)) < len(part.members) / 5:
        yield from thin_support(weights, part.cohort(), part.place)
    at_risk, everyone = int(timeline.at_risk[last]), len(part.members)
    unexplained = (1 - risk) * everyone > 5 * max(at_risk, FEW_FOLLOWERS)  # by events alone
    if timeline.discrete and at_risk < FEW_FOLLOWERS and unexplained:
        enough = np.flatnonzero(timeline.at_risk >= FEW_FOLLOWERS)
        remedy = f" Read it at {timeline.when(enough[-1])} or earlier." if len(enough) else ""
        yield PositivityWarning(
            f"Support is thin{part.place}: only {at_risk} of {everyone} subjects are at risk and "
            f"on the regime at {timeline.when(last)}, so the risk there is unreliable.{remedy}"
        )
