"""Treatment probabilities that the design fixed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Probability


@dataclasses.dataclass(frozen=True)
class Known:
    """Treatment probabilities that were fixed by design, in place of a fitted model.

    Args:
        probability: The probability of treatment 1, as a number or a column. For more levels, give
            a dict from each level to its number or column.

    Example:
        >>> study = jc.simulate.equivalence_trial(500, periods=1, stopping=0.5, confounding=0)
        >>> fit = jc.SNMM(propensity=jc.Known(0.5)).fit(study.data())
        >>> print(fit.params["psi[Intercept]"].round(1))
        -3.4
    """

    probability: Probability | Mapping[Any, Probability]


TreatmentFormula: TypeAlias = ModelFormula | Known

# The same, or with several treatments a dict that has one for each.
TreatmentFormulas: TypeAlias = TreatmentFormula | Mapping[str, TreatmentFormula]
