"""The weighted follow-up behind the risks in continuous time, as a data frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.errors import SpecificationError
from jaxcausal.processes.weights.notes import SPAN_WEIGHTS, STABILISED_WEIGHTS
from jaxcausal.sensitivity_parameters import ETA, selecting_on_outcome


def weighted_rows(analysis: Analysis, horizon: float) -> pd.DataFrame:
    """A row for each span of each part, indexed by subject."""
    if any(ETA in part.settings for part in analysis.parts):
        raise SpecificationError("No weights give the estimates under eta. Fit again without it.")
    stabilised = any(STABILISED_WEIGHTS in part.solution.notes for part in analysis.parts)
    return pd.concat([_rows(analysis, part, horizon, stabilised) for part in analysis.parts])


def _rows(analysis: Analysis, part: Part, horizon: float, stabilised: bool) -> pd.DataFrame:
    spans, (start, stop), notes = part.model.spans, part.model.intervals, part.solution.notes
    subject, ending = (np.asarray(x)[: len(start)] for x in (spans.subject, spans.ending))
    events = ending == 1 if spans.counts is None else np.asarray(spans.counts)[: len(start)]
    # Under alpha3 or phi3, complete cases are weighted up to the horizon.
    limit = horizon if selecting_on_outcome(part.settings) else np.inf
    weight = notes.get(SPAN_WEIGHTS, np.ones((1, len(start))))
    columns = {
        "arm": part.arm,
        "regime": part.regime,
        "start": start,
        "time": np.minimum(stop, limit),
        "event": events.astype(int) * (stop <= limit),
        "competing": ((ending == 2) & (stop <= limit)) * 1 if spans.endings > 1 else None,
        "weight": weight[0, : len(start)],
    }
    if stabilised:
        columns["stabilised_weight"] = notes.get(STABILISED_WEIGHTS, weight)[0, : len(start)]
    present = {name: values for name, values in columns.items() if values is not None}
    return pd.DataFrame(present, analysis.subjects.ids[part.members[subject]])[start < limit]
