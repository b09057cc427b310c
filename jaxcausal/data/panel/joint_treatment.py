"""Several treatments at once, held as one whose levels are their combinations."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.data.panel.treatment_coding import JointCoding, TreatmentCoding
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.models.laws import MOST_LEVELS


def treatment_roles(given: str | Sequence[str] | None) -> tuple[str | None, tuple[str, ...]]:
    """The name of the treatment, and the columns that it combines if there are several."""
    if not isinstance(given, list | tuple):
        return given, ()  # type: ignore[return-value]
    if not given or not all(isinstance(x, str) for x in given) or len(set(given)) < len(given):
        raise SpecificationError(
            f"treatment= must be a column, or a list of different columns, not {given!r}."
        )
    return (given[0], ()) if len(given) == 1 else (", ".join(given), tuple(given))


def combined(
    name: str, read: Sequence[tuple[np.ndarray, TreatmentCoding]], hosts: Hosts
) -> tuple[np.ndarray, JointCoding]:
    """Each row's combination, from each treatment's coded values. It is missing if any one is."""
    values, parts = [x for x, _ in read], tuple(part for _, part in read)
    levels = tuple(np.unique(hosts.joined(pd.unique(x[~np.isnan(x)]))) for x in values)
    if not 0 < math.prod(map(len, levels)) <= MOST_LEVELS:
        counts = (f"{x.column!r} has {len(own)}" for x, own in zip(parts, levels, strict=True))
        raise DataError(
            f"Treatments that are set together may have from 1 to {MOST_LEVELS} combinations of "
            f"levels, but {' and '.join(counts)}. Merge levels, as in 'dose > 0'."
        )
    coding = JointCoding.of(name, parts, levels)
    return coding.joined(values), coding
