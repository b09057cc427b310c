"""Results of g-estimation."""

from __future__ import annotations

from jaxcausal.results.fit import Fit


class NestedFit(Fit):
    """A fitted structural nested model."""
