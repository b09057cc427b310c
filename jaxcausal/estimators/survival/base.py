"""What the estimators for start-stop data share."""

from __future__ import annotations

from typing import Any, ClassVar

import jax

from jaxcausal.data.episodes import Episodes
from jaxcausal.engine.devices import Devices
from jaxcausal.estimators.base import Estimator, Result


class OnEpisodes(Estimator[Result]):
    """Across hosts, each gathers all the rows and fits them on its own devices."""

    _takes: ClassVar[type] = Episodes

    def _fit(self, data: Any, devices: Devices) -> Result:
        if devices.hosts.count > 1 and isinstance(data, Episodes):
            data, devices = data._across(devices.hosts), Devices.chosen(jax.local_devices())
        return super()._fit(data, devices)
