"""A regime that reads the natural value of treatment: Young, Hernán and Robins (2014)."""

from __future__ import annotations

import dataclasses

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import RowFunction


@dataclasses.dataclass(frozen=True)
class ModifiedRegime:
    """In each period, change the treatment that the subject would naturally have had.

    The rule that changes nothing, `ModifiedRegime("a")`, gives the natural course. Several
    treatments are set at the same moment, so a rule reads the natural values of all of them.

    Args:
        rule: An expression such as "minimum(a, 2)", or a function of the data frame. It gives each
            row's new value of the treatment column. In the row itself that column holds the natural
            value, and in earlier rows the treatment that was given. A function is called for each
            level in each period, so an expression is faster in a long study.

    Example:
        >>> data = jc.simulate.threshold_cohort(2000).data()
        >>> usual_care = jc.ModifiedRegime("a")  # the rule that changes nothing
        >>> fit = jc.IPW(regime=usual_care, propensity="cd4").fit(data)
        >>> print(fit.params["risk"].round(2))
        0.28
    """

    rule: str | RowFunction

    def __post_init__(self) -> None:
        if not (isinstance(self.rule, str) or callable(self.rule)):
            raise SpecificationError(
                "ModifiedRegime needs an expression such as 'minimum(a, 2)', or a function of the "
                f"data frame, not a {type(self.rule).__name__}."
            )
