"""The bias function along simulated paths; see `processes.confounding.bias`."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import Care, PlannedBias
from jaxcausal.processes.confounding.bias import Possible


@dataclasses.dataclass(frozen=True)
class SimulatedBias:
    """The values of eta are the parameters of its `terms`."""

    terms: PathTerms
    natural: NaturalValue
    is_drawn: bool  # the regime reads the natural value, which each path therefore has
    possible: Possible | None
    horizon: int

    def planned(self, translator: Translator, laws: list) -> PlannedBias:
        terms = self.terms.planned(translator, laws.index(self.terms))
        care = None if self.is_drawn else self.natural.planned(translator, laws, 0).law
        assert isinstance(care, Care | None)
        return PlannedBias(terms=terms, care=care, is_drawn=self.is_drawn)

    def is_possible(self, theta: np.ndarray, outputs: np.ndarray) -> bool:
        """`outputs` are the mean, or the chance of the event in each period."""
        if self.possible is None or not theta[self.terms.parameters].any():
            return True
        return bool(self.possible.holds(outputs[: self.horizon + 1].sum(), self.horizon))
