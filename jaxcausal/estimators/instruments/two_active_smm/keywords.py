"""The keywords of `TwoActiveSMM`, which the builders of its parts read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Level, Named, SelectionFunction, SensitivityValue

ExposureModel: TypeAlias = str | Callable[[Named, Named], ArrayLike]


class TwoActiveKeywords(Estimator[Result]):
    exposure: ExposureModel | Mapping[Any, ExposureModel | None] | None = None
    covariates: str = "1"
    full_compliance: Level | Mapping[Any, Level | Mapping[str, Level]] | None = None
    contamination: bool = False
    arm_effect: bool = False
    variance: str | None = None
    start: Mapping[Any, float | Mapping[Any, float]] | None = None
    stacked: bool = False
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.contamination and not isinstance(self.exposure, Mapping):
            raise SpecificationError(
                "contamination=True needs the exposure to each arm's treatment apart, as in "
                "exposure={'A': 'dose_a', 'B': 'dose_b'}."
            )
