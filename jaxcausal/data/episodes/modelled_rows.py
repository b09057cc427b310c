"""The rows that a model of treatment or loss is about."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np


class ModelledRows(NamedTuple):
    """What a model is about, by row and without padding: for its checks and its diagnostics."""

    model: str
    arm: object
    kind: Literal["treatment", "dose", "loss"]
    formula: str
    subject: np.ndarray  # codes among the study's subjects
    start: np.ndarray
    stop: np.ndarray
    periods: np.ndarray  # the times at which the periods of a table start
    at_risk: np.ndarray
    happens: np.ndarray
