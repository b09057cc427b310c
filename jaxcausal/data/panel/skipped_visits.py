"""gaps="missing": a blank row for each visit that a subject skipped."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.data.panel.cohort import Roles
from jaxcausal.engine.devices import Hosts


def with_blank_rows(
    frame: pd.DataFrame, index: np.ndarray, roles: Roles, hosts: Hosts
) -> tuple[pd.DataFrame, np.ndarray]:
    """The frame with those rows added, and the position of each subject's row in each period.

    A new row has only what never changes within a subject, and never an outcome.
    """
    present = index >= 0
    skipped = ~present & np.logical_or.accumulate(present[:, ::-1], axis=1)[:, ::-1]
    if not hosts.any(skipped):
        return frame, index
    subject = np.nonzero(present)[0]
    sources = np.concatenate([np.arange(len(frame)), np.full(skipped.sum(), -1)])
    filled = {}
    for name, series in frame.items():
        codes, example = pd.factorize(series)[0], np.full(len(index), -1)
        known = codes[index[present]] >= 0
        example[subject[known]] = index[present][known]
        varies = hosts.any(codes[example[subject[known]]] != codes[index[present][known]])
        constant = not varies and name != roles.outcome
        sources[len(frame) :] = example[np.nonzero(skipped)[0]] if constant else -1
        filled[name] = series.reindex(sources).reset_index(drop=True)
    index = index.copy()
    index[skipped] = len(frame) + np.arange(skipped.sum())
    return pd.DataFrame(filled), index
