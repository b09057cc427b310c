"""The keyword of the estimators that remove competing events by weighting."""

from __future__ import annotations

from typing import Literal

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.errors import one_of
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.processes.loss.episode_checks import require_direct_effect


class WithoutCompeting(OnEpisodes[Result]):
    """The keyword for competing events.

    Args:
        effect: Data with competing events need "direct", which says that the effect had they been
            prevented is the one wanted. They are then weighted for, as loss is.
    """

    effect: Literal["direct"] | None = None

    def _require_layout(self, data: Episodes) -> None:
        super()._require_layout(data)
        one_of("effect", self.effect, (None, "direct", "total"))
        require_direct_effect(type(self).__name__, data._roles.competing, self.effect)
