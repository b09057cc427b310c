"""What the fits share that model treatment or loss on start-stop rows."""

from __future__ import annotations

from jaxcausal.results.diagnostics.diagnostics import Diagnostics
from jaxcausal.results.diagnostics.episodes import episode_diagnostics
from jaxcausal.results.fit import Fit


class EpisodesFit(Fit):
    """A fit with models for treatment or loss on start-stop rows."""

    def diagnostics(self) -> Diagnostics:
        """For each model and period: the subjects at risk, their weights so far, and balance.

        Weights are stabilised where the estimator does so. Irregular rows fall into up to ten
        periods, each named by the time at which it starts.
        """
        return episode_diagnostics(self._parts)
