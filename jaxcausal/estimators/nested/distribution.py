"""The distribution of Y(d) from a fitted distribution model."""

from __future__ import annotations

from jaxcausal.estimators.nested.fit import NestedFit


class DistributionFit(NestedFit):
    """A fitted structural nested distribution model."""
