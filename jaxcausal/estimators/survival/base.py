"""What the estimators for start-stop data share."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.events import check_event_column
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.results.diagnostics.diagnostics import Diagnostics
from jaxcausal.results.diagnostics.episodes import episode_diagnostics
from jaxcausal.results.fit import Fit


class OnEpisodes(Estimator[Result]):
    """An estimator of start-stop data, with the cautions that such data call for."""

    _takes: ClassVar[type] = Episodes

    def _require_layout(self, data: Episodes) -> None:
        super()._require_layout(data)
        data._everyone().require_treatment(type(self).__name__)

    def _built(self, cohort: Histories, setup: Setup) -> Model:
        cohort.require_length(type(self).__name__)
        check_event_column(cohort)
        return super()._built(cohort, setup)


class EpisodesFit(Fit):
    """A fit with models for treatment or loss on start-stop rows."""

    def diagnostics(self) -> Diagnostics:
        """For each model and period: the subjects at risk, their weights so far, and balance.

        Weights are stabilised where the estimator does so. Irregular rows fall into up to ten
        periods, each named by the time at which it starts.
        """
        return episode_diagnostics(self._parts)
