"""The estimates from the hazard and from the doses, apart and combined."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.resampling import Sample
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.survival.continuous.model import ContinuousModel
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.fit import Fit


def _mixed(part: Part, mix: np.ndarray) -> Part:
    return part.derive(part.model_as(ContinuousModel).replace(mix=mix), part.labels)


class ContinuousFit(FitWithRatios):
    """A fitted continuous-time structural nested model."""

    def components(self) -> dict[str, Fit]:
        """The fits from the "hazard" and from the "dose" alone, which this one combines."""
        if self._task.keyword("hazard") is None or self._task.keyword("dose") is None:
            raise SpecificationError("This fit has one component. Give both hazard= and dose=.")
        return {"hazard": self._with_share(1.0), "dose": self._with_share(0.0)}

    def _with_share(self, of_hazard: float) -> Fit:
        def mixed(part: Part) -> Part:
            return _mixed(part, of_hazard * np.eye(len(part.labels) - 1))

        return self._derive(self._analysis.derived(mixed))


def combined(part: Part, sample: Sample) -> Part:
    """Weight the two estimates, which are uncorrelated, by their inverse variances."""
    size = len(part.labels) - 1
    inverse = np.linalg.inv(np.asarray(part.model_as(ContinuousModel).rate.units))
    hazard, dose = (
        sample.covariance(x.solution.influence[:, :size] @ inverse.T, x.members)  # type: ignore[index]
        for x in (part, _mixed(part, np.zeros((size, size))))
    )
    part.setup.account.notes.append("The estimates from the hazard and the doses are combined.")
    return _mixed(part, dose @ np.linalg.inv(hazard + dose))
