"""What the estimators for start-stop data share."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.data.episodes import Episodes
from jaxcausal.estimators.base import Estimator, Result


class OnEpisodes(Estimator[Result]):
    _takes: ClassVar[type] = Episodes
