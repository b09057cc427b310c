"""The functions that a formula may call."""

from __future__ import annotations

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name != "lag"},
    "exp10": lambda x: 10.0**x,  # formulaic's own gives x**10
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "where": np.where,
}
