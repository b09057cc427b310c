"""The treatment that a simulated subject would have had, for a regime that reads it."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.estimators.regimes.gformula import draws
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.scores import ScoreAccumulator
from jaxcausal.estimators.regimes.gformula.simulated_regime import UsualCare


@dataclasses.dataclass(frozen=True)
class NaturalValue:
    """Of one treatment. Like a covariate, it is observed in the first period and drawn later."""

    coding: TreatmentCoding
    first: np.ndarray  # coded, in the order of the `BaselineData`
    law: FittedLaw | None  # None if it never changes, or if there is one period
    permanent: np.ndarray | None  # the levels that are never left; None if it has no levels

    def draw(
        self, paths: Paths, theta: np.ndarray, uniform: np.ndarray, scores: ScoreAccumulator | None
    ) -> np.ndarray:
        """The coded value on each path, in a period after the first."""
        if (law := self.law) is None:
            return paths.last_treatment[self.coding.column]
        if self.permanent is None:
            design, linear, extras = law.predict(paths, theta)
            drawn = draws.draw(law.family, linear, extras, uniform)
            values = np.asarray(law.values(drawn.response, paths), float)
            values = 1 - values if self.coding.is_adherence else values
        else:
            chance, slopes, design = UsualCare(law, self.permanent).chances(paths, theta)
            drawn = draws.categorical(chance, slopes, uniform)
            values = law.levels[drawn.response]
        if scores is not None:
            scores.enter(drawn, law, design, paths)
        return values
