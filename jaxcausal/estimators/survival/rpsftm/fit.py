"""The results of a rank preserving structural failure time model, by `RPSFTM` or by `IPE`."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.estimators.survival.rpsftm.model import (
    RankPreserving,
    needs_robust_variance,
    rank_scores,
)
from jaxcausal.estimators.survival.score_tests import StepTest, require_finite
from jaxcausal.estimators.survival.switching.common_effect import CommonEffect
from jaxcausal.estimators.survival.switching.fit import SwitchingFit
from jaxcausal.keywords import Numbers, Strata


class _RankTest(StepTest):
    def at(self, part: Part, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return rank_scores(self.fit._analysis, part, part.model, values)


class RPSFTMFit(SwitchingFit):
    """A fit of one psi, whose interval inverts the comparison of the arms."""

    _REGIMES = ("assigned", "never")

    def z(self, psi: Numbers) -> np.ndarray | float:
        """The test statistic at a value of psi, or an array of it at several.

        It is positive when the experimental arm has more events than expected in T(0).
        """
        values = settings.floats("psi", psi)
        found = require_finite(self._score_test().z(self._names[0], values.ravel()), psi)
        return found.reshape(values.shape)[()]

    @property
    def _compares_ranks(self) -> bool:
        return isinstance(self._parts[0].model, RankPreserving)

    def _score_test(self) -> StepTest:
        return _RankTest(self) if self._compares_ranks else StepTest(self)

    def _own_terms(self) -> tuple[str | None, Strata]:
        return self._task.keyword("covariates"), self._task.keyword("strata")

    def _intention_to_treat_z(self) -> float:
        """Of the fit's own rank test, or else of the log-rank test."""
        if self._compares_ranks:
            return float(self.z(0.0))
        part = self._parts[0]
        fields = {x.name: getattr(part.model, x.name) for x in dataclasses.fields(CommonEffect)}  # type: ignore[arg-type]
        fields["adjustment"] = part.model.adjustment.replace(covariates=None)
        log_rank = RankPreserving(**fields, stratified=False)
        scores = rank_scores(self._analysis, part, log_rank, np.zeros((1, 1)))
        return float(StepTest.signed(scores)[0])

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if self._compares_ranks and needs_robust_variance(self._analysis):
            sections["Notes"].append("The test's variance allows for the weights and clusters.")
        return sections
