"""The structural nested mean model in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from jaxcausal.estimators.survival.continuous.specification import ContinuousNested


class ContinuousSNMM(ContinuousNested):
    """Continuous-time structural nested mean model: H = Y - integral of D(t, psi) dt.

    psi makes the score for H zero in a Cox model for the time of first leaving the protocol.

    Args:
        blip: A formula x, for D = A(t) x(t)'psi; or a function D(t, psi) or D(t, psi, row), which
            is multiplied by the treatment unless it reads the treatment from `row`.

    Example:
        >>> data = jc.simulate.continuous_trial(4000, psi=-4).data()
        >>> fit = jc.ContinuousSNMM(hazard="x").fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -3.9
    """
