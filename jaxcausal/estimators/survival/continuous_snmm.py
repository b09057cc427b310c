"""The structural nested mean model in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from jaxcausal.estimators.survival.continuous.specification import ContinuousNested


class ContinuousSNMM(ContinuousNested):
    """A structural nested mean model in continuous time (Robins 1998, section 8.1).

    The treatment is 0 on protocol and 1 off it. `psi` is what one unit of time off protocol adds to
    the outcome, so it is negative if leaving lowers the outcome. `mean` is the mean outcome had
    nobody left.

    Args:
        blip: A formula that multiplies the treatment, for the rate at which it changes the outcome.
            It may instead be a function D(t, psi) that returns that rate, written with `jax.numpy`.
            Its t is the time since the subject's entry, and it reads parameters as in
            `psi["size"]`. An optional last argument `row` gives it columns and expressions. Its
            result is multiplied by the treatment, unless it reads the treatment from `row` itself.

    Example:
        >>> data = jc.simulate.continuous_trial(4000, psi=-4).data()
        >>> fit = jc.ContinuousSNMM(hazard="x").fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -3.9
    """
