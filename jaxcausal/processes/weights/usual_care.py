"""For diagnostics: a regime's chance of what happened, on the rows that it leaves to usual care."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.arrays import find
from jaxcausal.models.rowwise import Pieces
from jaxcausal.processes.process import Process
from jaxcausal.processes.weights.closing import ClosingWeight
from jaxcausal.processes.weights.time_varying import StabilisedWeight


class OnPieces(NamedTuple):
    """What a model of start-stop rows and a regime say of pieces of those rows."""

    event: np.ndarray
    own: np.ndarray  # the model's log chance of what happens
    regime: np.ndarray  # the regime's
    at_risk: np.ndarray
    stays: np.ndarray  # on the regime


def with_usual_care(
    part: Part, model: Process, pieces: Pieces, follows: np.ndarray, found: OnPieces
) -> OnPieces:
    """`found` as a grace period changes it. `follows` marks the pieces of rows on the regime."""
    for weight in find(StabilisedWeight, part.model):
        if not any(x is model for x in find(Process, weight.denominator)):
            continue
        if weight.natural is not None:
            natural = np.asarray(weight.natural)[pieces.row]
            return found._replace(regime=np.where(natural, found.own, found.regime))
        if isinstance(weight, ClosingWeight):
            if model.risk_sets is None:
                return found._replace(regime=found.own, stays=follows)
            waiting, end = np.asarray(weight.waiting)[pieces.row], weight.breaks[-1]
            return found._replace(
                regime=found.own + weight.log_factors(part.solution, pieces, found.event),
                at_risk=found.at_risk & (pieces.start < end),
                stays=follows & ~(waiting & (pieces.stop > end)),
            )
    return found
