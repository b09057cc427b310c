"""A formula's columns on simulated paths, and the linear predictors that they give."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxcausal.columns import first
from jaxcausal.errors import DataError
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.terms.bases import SIMULATED_FUNCTIONS
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.design import design_of, inputs_of
from jaxcausal.estimators.regimes.gformula.terms.nodes import ONE, read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import Coefficients, Terms
from jaxcausal.formulas.encoder import Encoder, explained
from jaxcausal.formulas.rows import Values


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PathTerms:
    """As it stands, it has one parameter for each column, and one predictor."""

    name: str  # of the model, for messages
    encoder: Encoder
    periods: int
    size: int
    start: int = 0  # of its parameters among all

    @property
    def parameters(self) -> slice:
        return slice(self.start, self.start + self.size)

    def coefficients(self, theta: np.ndarray) -> Coefficients:
        """From all the parameters, which may have leading axes."""
        own = theta[..., self.parameters]
        return Coefficients(*(np.tensordot(own, matrix, 1) for matrix in self._linear_map))

    def in_parameters(self, slopes: Coefficients) -> np.ndarray:
        """From the slopes of some outputs in the coefficients, to those in its own parameters."""
        pairs = zip(slopes, self._linear_map, strict=True)
        return sum(np.tensordot(x, matrix, ((1, 2), (1, 2))) for x, matrix in pairs)  # type: ignore

    def planned(self, translator: Translator, law: int) -> Terms:
        """For the treatment that the translator now reads."""
        inputs, blocks = inputs_of(translator, self.encoder), design_of(translator, self.encoder)
        number, width = len(translator.questions), self._linear_map.slopes.shape[-1]
        inputs["needed"] = Translated(read(f"needed {number}"))
        translator.ask(
            TermsQuestion(inputs=inputs, shape=None if blocks else (width - 1,), terms=self)
        )
        blocks = blocks or (ONE, read(f"answer {number}"))
        return Terms(law=law, family="", question=number, blocks=blocks)

    def columns(self, inputs: dict[str, Values], paths: Paths) -> np.ndarray:
        """The formula's own, by paths, as pandas and formulaic give them."""
        encoder = self.encoder
        for key, values in inputs.items():
            if (missing := pd.isna(values)).any():
                raise DataError(
                    f"The {self.name} model needs {encoder.formula.expression.named[key].text}, "
                    f"which is missing for {paths.where(first(missing))}. Every subject's first "
                    "row starts a simulation, so fill its values in."
                )
        frame = pd.DataFrame(inputs, index=pd.RangeIndex(paths.size), copy=False)
        with explained(encoder.formula):
            built = encoder.spec.get_model_matrix(frame, context=SIMULATED_FUNCTIONS)
        return encoder.checked(built, paths.where)

    def as_design(self, values: np.ndarray) -> np.ndarray:
        """Values by column, after a 0 for the design's row of 1s if that is no column."""
        has_intercept = self.encoder.names[:1] == ("Intercept",)
        return values if has_intercept else np.insert(values, 0, 0.0, axis=-1)

    def _uncentred(self, own: np.ndarray) -> Coefficients:
        """From rows of its own parameters, for the formula's columns as they stand."""
        return Coefficients(own[:, None], np.zeros((len(own), self.periods, 1)))

    @functools.cached_property
    def _linear_map(self) -> Coefficients:
        """The coefficients that each of its own parameters gives."""
        slopes, offsets = self._uncentred(np.eye(self.size))
        slopes = self.as_design(slopes)
        offsets[..., : slopes.shape[1]] += slopes[:, None, :, 0]
        slopes[..., 0] = 0.0
        return Coefficients(slopes, offsets)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class TermsQuestion(Question):
    """Paths that are not needed get arbitrary values, and are not checked."""

    terms: PathTerms

    def answer(self, values: dict[str, Values], paths: Paths) -> np.ndarray | None:
        needed = np.asarray(values.pop("needed"), bool)
        if not needed.any():
            return None
        chosen = np.where(needed, np.arange(paths.size), first(needed))
        columns = self.terms.columns({key: x[chosen] for key, x in values.items()}, paths)
        return self.terms.as_design(columns.T).T[1:]
