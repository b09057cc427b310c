"""The structural nested distribution model in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.estimators.survival.continuous.specification import ContinuousNested


class ContinuousSNDM(ContinuousNested):
    """Continuous-time structural nested distribution model: dH/dt = D(H, t, psi), H(end) = Y.

    Args:
        blip: A formula x; or a function D(y, t, psi) or D(y, t, psi, row).
        scale: A formula s, for D = A(t) (x'psi + y s'psi_scale). `blip=None` leaves out x.

    Example:
        >>> data = jc.simulate.continuous_trial(4000, psi=-4).data()
        >>> fit = jc.ContinuousSNDM(hazard="x").fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -3.9
    """

    _distribution: ClassVar[bool] = True

    scale: str | None = None

    def _scale(self) -> str | None:
        return self.scale
