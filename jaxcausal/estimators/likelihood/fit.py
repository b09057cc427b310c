"""The result of maximising a likelihood."""

from __future__ import annotations

import functools

import pandas as pd

from jaxcausal.results import nuisance
from jaxcausal.results.fit import Fit


class LikelihoodFit(Fit):
    """A `Fit` with the likelihood's own summaries, tests and intervals."""

    @functools.cached_property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """For each model, its parameters in the data's units with their standard errors."""
        tables = nuisance.coefficients(self._analysis)
        return {name: x[x.index.get_level_values("term") != ""] for name, x in tables.items()}
