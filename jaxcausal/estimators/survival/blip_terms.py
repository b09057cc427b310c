"""The columns of a structural formula on start-stop rows."""

from __future__ import annotations

import numpy as np

from jaxcausal.checks.episode_formulas import refuse_arm_terms
from jaxcausal.checks.leverage import leverage_warnings, untreated_warnings
from jaxcausal.columns import first
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.models.rowwise import padded


class BlipTerms(Arrays):
    """Orthonormal columns by rows. `units` turns their coefficients into the user's."""

    columns: Array = shared()
    units: Array = shared()
    names: tuple[str, ...] = descriptive()

    @classmethod
    def of(
        cls,
        cohort: Histories,
        formula: str,
        rows: np.ndarray,
        informative: np.ndarray,
        model: str,
        size: float = 1.0,
    ) -> BlipTerms:
        """A formula on `rows`, whose terms must all be distinct on the `informative` ones."""
        refuse_arm_terms(cohort, formula, model)
        matrix = cohort.matrix(formula, rows | informative, model)
        if not matrix.names:
            raise SpecificationError(f"The {model} model has no terms. Use '1' for none.")
        raw, intercept = matrix.dense()[..., 0], matrix.names[0] == "Intercept"
        centre = np.arange(len(raw)) * intercept > 0
        whitening = cohort.whitening(raw[:, informative], centre=centre)
        if not whitening.kept.all():
            raise IdentificationError(
                f"The {model} term {matrix.names[first(~whitening.kept)]} is not identified"
                f"{cohort.place}: on the treated rows it is zero or a combination of the terms "
                "before it. Remove it."
            )
        columns = whitening.apply(raw) * (rows | informative)
        treated = (columns[:, informative], cohort.subject[informative])
        found = leverage_warnings(cohort, model, *treated, "treated ")
        if not found and cohort.binary:
            found = untreated_warnings(cohort, cohort.subject[cohort.dose == 0])
        cohort.rows.cautions.extend(found)
        return cls(columns=padded(columns), units=whitening.units * size, names=matrix.names)
