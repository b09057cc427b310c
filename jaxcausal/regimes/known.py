"""Treatment probabilities that the design fixed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Probability


@dataclasses.dataclass(frozen=True)
class Known:
    """Treatment probabilities fixed by design, in place of a fitted model.

    `probability` is that of treatment 1, as a number or a column. For more levels it is a dict from
    each level to its number or column.
    """

    probability: Probability | Mapping[Any, Probability]


TreatmentFormula: TypeAlias = ModelFormula | Known

# The same, or with several treatments a dict that has one for each.
TreatmentFormulas: TypeAlias = TreatmentFormula | Mapping[str, TreatmentFormula]
