"""A regime between a rule and usual care: Murphy et al. (2001), section 6."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping

from jaxcausal.errors import SpecificationError, checked_keywords
from jaxcausal.keywords import Rule
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.random_regime import RandomRegime


@dataclasses.dataclass(frozen=True, init=False)
class MixedRegime:
    """In each period, follow `rule` with probability `h`, and otherwise treat as in the data.

    The regime gives treatment a with the chance h rule(a) + (1 - h) q(a). The model q is fitted,
    and the standard errors allow for that.

    Args:
        rule: A level, a list with one level for each period, a function of the data frame, or a
            `RandomRegime`.
        observed: The formula or `Regression` for q, the treatment as it was given. It cannot be a
            `Learner`, since this model defines the regime, and so its error would count in full.
        h: The chance of following the rule in a period, from 0 to 1.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> half_way = jc.MixedRegime(1, observed="z + x + lag(a)", h=0.5)
        >>> fit = jc.IPW(regime=half_way, propensity="z + x + lag(a)").fit(data)
        >>> print(fit.params["mean"].round(1))
        2.7
    """

    rule: Rule | RandomRegime
    observed: TreatmentFormula
    h: float

    @checked_keywords
    def __init__(self, rule: Rule | RandomRegime, *, observed: TreatmentFormula, h: float) -> None:
        if isinstance(rule, MixedRegime | GracePeriod | ModifiedRegime | Mapping):
            raise SpecificationError(
                "The rule of a MixedRegime must be a level, one level per period, a function or a "
                f"RandomRegime, not a {type(rule).__name__}."
            )
        if not (isinstance(h, numbers.Real) and 0 <= float(h) <= 1):
            raise SpecificationError(
                f"h must be one number from 0 to 1, not {h!r}. To compare several values, give "
                "regime= a dict of named regimes."
            )
        self.__dict__.update(rule=rule, observed=observed, h=float(h))
