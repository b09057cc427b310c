"""One estimator with a study in which its assumptions hold."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from jaxcausal.simulate import Study


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    estimator: Any
    study: Callable[..., Study]  # called as study(n, seed=seed)
    n: int  # a realistic size
    label: str  # the parameter that is checked
    result: Callable[[Any], Any] | None = None  # from the fit to the result that has the label
    # Given the study and the times of the result's curve, the true values there. With it, the
    # simultaneous band is checked too.
    curve: Callable[[Study, Any], Any] | None = None
    most_studies: int | None = None  # for a costly case
    hard: bool = False  # the plain sandwich fails here, so its interval may be much wider
    sound: bool = True  # False if the study breaks an assumption on purpose
