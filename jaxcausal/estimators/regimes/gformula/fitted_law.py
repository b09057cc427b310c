"""A fitted model as the simulation uses it: its coefficients, its support and its values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.columns import first
from jaxcausal.errors import ConvergenceError, IdentificationError
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.nodes import read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.period import LARGEST
from jaxcausal.estimators.regimes.gformula.traced.plan import Coefficients, Support, Terms, Variable
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.rows import Values
from jaxcausal.models.laws import Law
from jaxcausal.models.whitening import Whitening


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class FittedLaw(PathTerms):
    """All that is needed of a `Law` to predict or draw from it, without the data."""

    column: str
    family: str
    whitening: Whitening
    terms: tuple[str, ...]
    intercepts: int  # one per period, or none
    predictors: int
    separate: bool
    origin: float
    unit: float
    levels: Any  # the value of each code, if the law is categorical
    is_drawn: bool = True  # if not, only its mean is used

    @classmethod
    def of(cls, law: Law, column: str, encoder: Encoder, levels: Any, periods: int) -> FittedLaw:
        return cls(
            name=law.design.name,
            column=column,
            family=law.family,
            encoder=encoder,
            periods=periods,
            whitening=law.design.whitening,
            terms=law.design.terms,
            intercepts=law.design.intercepts,
            predictors=law.predictors,
            size=law.size,
            separate=law.separate and law.family != "negative_binomial",
            origin=float(law.origin),
            unit=float(law.unit),
            levels=levels,
        )

    def planned(self, translator: Translator, law: int) -> Terms:
        terms = super().planned(translator, law)
        return terms.replace(
            family=self.family, support=self._support(), origin=self.origin, unit=self.unit
        )

    def variable(self, translator: Translator, law: int, noise: int) -> Variable:
        """To be drawn."""
        terms = self.planned(translator, law)
        response = Translated(read(f"response {len(translator.questions)}"))
        question = translator.ask(_DrawQuestion(inputs={"response": response}, column=self.column))
        return Variable(terms=terms, noise=noise, question=question)

    def columns(self, inputs: dict[str, Values], paths: Paths) -> np.ndarray:
        columns = super().columns(inputs, paths)
        group = np.full(paths.size, paths.period) if self.intercepts else None
        if found := self.whitening.first_unestimable(columns[self._skipped :], group):
            raise IdentificationError(
                f"The {self.name} model must predict for {paths.where(found[1])}, but the rows on "
                f"which it is fitted say nothing about its term {self.terms[found[0]]}. Remove the "
                "term, or choose a regime nearer to what was observed."
            )
        return columns

    @property
    def _skipped(self) -> int:
        """The formula's intercept is not among the whitened columns if each period has its own."""
        return int(bool(self.intercepts))

    def _by_column(self, values: np.ndarray) -> np.ndarray:
        """From values by whitened column."""
        return np.insert(values, 0, 0.0, axis=-1) if self.intercepts else values

    @property
    def _centres(self) -> np.ndarray:
        """Periods by whitened columns."""
        return np.broadcast_to(self.whitening.centres, (self.periods, len(self.whitening.kept)))

    def _uncentred(self, own: np.ndarray) -> Coefficients:
        cut = self.predictors * (self.intercepts + len(self.whitening.kept))
        by_predictor = own[:, :cut].reshape(len(own), self.predictors, -1)
        slopes = by_predictor[..., self.intercepts :] @ self.whitening.transform.T
        offsets = -slopes @ self._centres.T
        if self.intercepts:
            offsets += by_predictor[..., : self.intercepts]
        if self.is_drawn:
            extras = own[:, cut:].reshape(len(own), -1, self.periods if self.separate else 1)
            offsets = np.hstack([offsets, extras + np.zeros(self.periods)])
        return Coefficients(self._by_column(slopes), offsets.transpose(0, 2, 1))

    def _support(self) -> Support | None:
        """It holds where `Whitening.first_unestimable` finds nothing."""
        whitening = self.whitening
        relations = whitening.relations[:, ~whitening.kept].T
        sizes = whitening.sizes + 1e-6 * np.abs(whitening.centres).max(axis=0)
        limits, shifts = 1e-6 * np.abs(relations) @ sizes, -self._centres @ relations.T
        if not whitening.counts.all():  # a relation that fails in the periods that have no rows
            relations, limits = np.pad(relations, ((0, 1), (0, 0))), np.append(limits, 0.0)
            shifts = np.column_stack([shifts, whitening.counts == 0])
        if not len(relations):
            return None
        relations = self.as_design(self._by_column(relations))
        return Support(relations=relations, shifts=shifts, limits=limits)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _DrawQuestion(Question):
    column: str

    def answer(self, values: dict[str, Values], paths: Paths) -> None:
        raise ConvergenceError(
            f"The simulation of {self.column!r} explodes (see "
            f"{paths.where(first(~(np.abs(values['response']) < LARGEST)))}): its model feeds "
            "large values back into larger ones. Use a term that grows more slowly, such as "
            f"log1p(lag({self.column})), or state its bounds=."
        )
