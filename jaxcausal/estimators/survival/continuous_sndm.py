"""The structural nested distribution model in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from typing import ClassVar

from jaxcausal.estimators.survival.continuous.specification import ContinuousNested


class ContinuousSNDM(ContinuousNested):
    """A structural nested distribution model in continuous time (Robins 1998, section 8.2).

    The treatment is 0 on protocol and 1 off it. `psi` is what one unit of time off protocol adds to
    the outcome, so it is negative if leaving lowers the outcome. `mean` is the mean outcome had
    nobody left.

    Args:
        blip: A formula that multiplies the treatment, for the rate at which it shifts the outcome,
            or None for no shift. It may instead be a function D(y, t, psi) that returns the rate at
            the outcome y, written with `jax.numpy`. Its t is the time since the subject's entry,
            and it reads parameters as in `psi["size"]`. An optional last argument `row` gives it
            columns and expressions. Its result is multiplied by the treatment, unless it reads the
            treatment from `row` itself.
        scale: A formula for the part of that rate that is proportional to the outcome. Its labels
            are like `psi[scale:Intercept]`, and a negative value shrinks the outcome towards 0.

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
