"""A subject's weight, as it builds up model by model and period by period."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.processes.names import is_propensity
from jaxcausal.processes.staying.model import UNSELECTED_SUPPORT
from jaxcausal.processes.treatment.chances import HUGE, SEPARATED
from jaxcausal.processes.weights.fitted import weight_factors
from jaxcausal.processes.weights.notes import FACTOR_MOMENTS, ROW_SUPPORT, FactorMoments
from jaxcausal.processes.weights.population import population_of, tilt_of


@dataclasses.dataclass(frozen=True)
class WeightSteps:
    """The models whose inverses make up one arm's weights. Arrays are subjects by periods."""

    part: Part
    models: Sequence[WeightingModel]  # in their order within a period

    @classmethod
    def of(cls, part: Part) -> Iterator[WeightSteps]:
        """The steps of each arm that the part holds."""
        arms: dict[int, list[WeightingModel]] = {}
        for model in sorted(
            part.setup.checks.weighting_models, key=lambda x: not is_of_treatment(x)
        ):
            if model.weighs:
                arms.setdefault(id(model.members), []).append(model)
        return (cls(part, models) for models in arms.values())

    @functools.cached_property
    def sampling(self) -> np.ndarray:
        """Each subject's sampling weight, or 0 if they are in another arm."""
        problem = self.part.problem
        return np.asarray(problem.fetch(problem.sampling) * self.models[0].members)

    @property
    def population(self) -> np.ndarray:
        """How much each subject counts among those whom the estimate is for."""
        return np.asarray(self.sampling * population_of(self.part))

    @functools.cached_property
    def tilt(self) -> np.ndarray:
        """The weight with which each subject starts."""
        return tilt_of(self.part)

    def factors(self, model: WeightingModel, subjects: slice = slice(None)) -> np.ndarray:
        """Each row's factor. Given the past it averages 1, or at first the subgroup's share."""
        factors = weight_factors(self.part, model, subjects)
        if (moments := self._moments(model)) is None or moments.mean is None:
            return factors
        return np.where(model.rows[subjects], factors / moments.mean, 1.0)

    def squares(self, model: WeightingModel) -> np.ndarray:
        """The mean square that the model gives to each factor."""
        moments = self._moments(model)
        squares = moments.square if moments else 1 / np.maximum(self._support(model), 1 / HUGE)
        return np.where(model.rows, np.asarray(squares, float), 1.0)

    def unmet(self, model: WeightingModel) -> np.ndarray:
        """The chance that a row is asked to do what the model says that it cannot."""
        moments, hopeless = self._moments(model), model.rows & (self._support(model) < SEPARATED)
        return hopeless * np.asarray(moments.unmet if moments else 1.0, float)

    def _support(self, model: WeightingModel) -> np.ndarray:
        return self.part.solution.notes[ROW_SUPPORT.of(model.name)]

    def _moments(self, model: WeightingModel) -> FactorMoments | None:
        return self.part.solution.notes.get(FACTOR_MOMENTS.of(model.name))

    @functools.cached_property
    def cumulative(self) -> np.ndarray:
        """The weight through each period, untruncated. It stays as it is once follow-up ends."""
        return self.cumulative_of(slice(None))

    def cumulative_of(self, subjects: slice) -> np.ndarray:
        each = [self.factors(model, subjects) for model in self.models if model.accumulates]
        if not each:
            return np.ones(self.models[0].rows[subjects].shape)
        with np.errstate(over="ignore", invalid="ignore"):
            product = functools.reduce(np.multiply, each).cumprod(axis=1)
            product *= self.tilt[subjects, None]
        product[np.isnan(product)] = 0.0
        return np.minimum(product, HUGE, out=product)

    def entering(self, model: WeightingModel) -> np.ndarray:
        """The weight with which a subject meets this model in each period."""
        weights = np.pad(self.cumulative[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        weights[:, 0] = self.tilt
        for earlier in self.models:
            if earlier is model:
                break
            if earlier.accumulates:
                weights = weights * np.minimum(self.factors(earlier), HUGE)
        return weights


def without_selection(part: Part) -> Part:
    """The part with the chances that its models give at an alpha3 and a phi3 of 0.

    Those are known for everyone, and what they show holds whatever the parameters are.
    """
    notes = part.solution.notes
    for model in part.setup.checks.weighting_models:
        if (plain := notes.get(UNSELECTED_SUPPORT.of(model.name))) is not None:
            notes = notes.having(ROW_SUPPORT.of(model.name), plain)
    return dataclasses.replace(part, solution=dataclasses.replace(part.solution, notes=notes))


def is_of_treatment(model: WeightingModel) -> bool:
    return is_propensity(model.name)
