"""The sensitivity parameters, each with all that is known of it."""

from __future__ import annotations

import enum


class SensitivityParameter(enum.StrEnum):
    """A departure from an assumption that the data cannot test. It equals its keyword."""

    ALPHA3 = "alpha3"
    PHI3 = "phi3"
    ETA = "eta"
    DELTA = "delta"
    EFFECT_RATIO = "effect_ratio"

    def __repr__(self) -> str:
        return repr(self.value)


ALPHA3, PHI3, ETA, DELTA, EFFECT_RATIO = SensitivityParameter
