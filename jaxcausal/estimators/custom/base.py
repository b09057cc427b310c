"""The keywords and the data that a user's equation and a user's likelihood share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.base import Estimator
from jaxcausal.estimators.custom.model import DEPENDENCE, UserModel
from jaxcausal.estimators.custom.user_function import SubjectFunction, function_inputs
from jaxcausal.keywords import DeviceChoice, Frame
from jaxcausal.results.fit import Fit

M = TypeVar("M", bound=UserModel)

ROUNDING = 1e-6  # of a contribution, relative to its typical size


class UserEstimator(Estimator[Fit]):
    """An estimator that is defined by a function of yours and its starting values."""

    function: SubjectFunction
    start: Mapping[str, ArrayLike]

    def fit(  # type: ignore[override]
        self,
        data: Frame | Mapping[str, ArrayLike],
        *,
        cluster: str | None = None,
        weights: str | None = None,
        devices: DeviceChoice = None,
    ) -> Fit:
        """Fit to a data frame with a row per subject, or to a dict of arrays with subjects first.

        `cluster` and `weights` name columns of it.
        """
        return self._fit_and_warn(SubjectArrays(data, cluster, weights), devices)

    def _user_model(self, kind: type[M], data: SubjectArrays, setup: Setup) -> tuple[M, int]:
        """The model, and how many contributions the function gives each subject."""
        if not (isinstance(self.start, Mapping) and self.start):
            raise SpecificationError("start= must be a dict of starting values, as in {'mu': 0.0}.")
        start = {name: np.array(value, float) for name, value in self.start.items()}
        arrays, width = function_inputs(self.function, start, data)
        for name, value in start.items():
            indices = (", ".join(map(str, index)) or None for index in np.ndindex(value.shape))
            setup.targets.labels += [Label(name, index) for index in indices]
        setup.account.strategy = None
        setup.account.models["function"] = getattr(self.function, "__name__", "yours")
        setup.account.remedies["user's"] = "Check the equations, or give other values in start=."
        setup.checks.of_solution.append(_require_separate_subjects)
        return kind(arrays=arrays, start=start, function=self.function, names=tuple(start)), width


def _require_separate_subjects(solution: Solution) -> Iterable[JaxCausalWarning]:
    if solution.notes[DEPENDENCE] > ROUNDING:
        raise SpecificationError(
            "One subject's contribution depends on other subjects' data, as it does if the "
            "function takes a mean or a sum over subjects. The estimate and its variance would be "
            "wrong. Make that quantity a parameter with an equation of its own, or store the "
            "result as a column."
        )
    return ()
