"""Cautions about a risk that depend on the time at which it is read."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.checks.positivity import FEW_FOLLOWERS
from jaxcausal.data.layout import Followed
from jaxcausal.engine.arrays import find
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import IdentificationError, JaxCausalWarning, PositivityWarning
from jaxcausal.processes.weights.checks import thin_support_of, weights_so_far
from jaxcausal.wording import agreeing

ROUNDING = 1e-6  # of the range
LINEAR = (
    "A linear outcome model can do that, and so can a few large weights. Use link='logit'; or "
    "jc.TMLE, whose estimate always lies in that range."
)
AUGMENTED = (
    "A few large weights can do that, and so can a time by which next to none of the regime's "
    "followers have had the event. Choose another time; or use jc.IPW, whose risk always lies in "
    "that range."
)


def require_possible_mean(values: tuple[float, float], place: str, solution: Solution) -> tuple[()]:
    """Raises unless the mean of a two-valued outcome lies between its `values`."""
    _require_within(float(solution.targets[0]), values, f"The mean{place}")
    return ()


def _require_within(
    estimate: float, ends: tuple[float, float], what: str, remedy: str = LINEAR
) -> None:
    low, high = ends
    if not -ROUNDING <= (estimate - low) / (high - low) <= 1 + ROUNDING:
        raise IdentificationError(
            f"{what} comes out as {estimate:.4g}, but must lie from {low:g} to {high:g}. {remedy}"
        )


def _require_not_negative(count: float, what: str) -> None:
    if count < -ROUNDING:
        raise IdentificationError(
            f"{what} comes out as {count:.4g}, but cannot be negative. A linear outcome model can "
            "do that, and so can a few large weights. Use link='log', or jc.IPW."
        )


def risk_warnings(part: Part) -> Iterator[JaxCausalWarning]:
    """The cautions about a risk or a mean count, or about a summary of them, such as an RMST."""
    timeline, model = part.setup.targets.timeline, next(find(RiskModel, part.model), None)
    yield from part.complete_case_warnings()
    if timeline is None or model is None:
        return
    last = int(model.last)
    ended, what = timeline.crude_risk(last), f"The {timeline.noun}{part.place} at "
    if model is part.model and timeline.recurs:
        _require_not_negative(float(part.solution.targets[0]), what + timeline.when(last))
    elif model is part.model:
        ended = float(part.solution.targets[0])
        remedy = AUGMENTED if model.is_augmented else LINEAR
        _require_within(ended, (0, 1), what + timeline.when(last), remedy)
    yield from weights_so_far(part, last)
    if (weights := part.solution.notes.get(RISK_WEIGHTS)) is not None:
        yield from thin_support_of(part, weights, lambda: cast(Followed, part.cohort()))
    at_risk, everyone = int(timeline.at_risk[last]), len(part.members)
    unexplained = (1 - ended) * everyone > 5 * max(at_risk, FEW_FOLLOWERS)  # by events alone
    if timeline.discrete and at_risk < FEW_FOLLOWERS and unexplained:
        enough = np.flatnonzero(timeline.at_risk >= FEW_FOLLOWERS)
        remedy = f" Read it at {timeline.when(enough[-1])} or earlier." if len(enough) else ""
        yield PositivityWarning(
            f"Support is thin{part.place}: only {at_risk} of {everyone} subjects "
            f"{agreeing(at_risk, 'is', 'are')} at risk and on the regime at {timeline.when(last)}, "
            f"so the {timeline.noun} there is unreliable.{remedy}"
        )
