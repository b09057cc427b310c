"""The result of `TwoStage`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.estimators.survival.score_tests import StepFit
from jaxcausal.estimators.survival.switching.fit import SwitchingFit
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import main_parameter
from jaxcausal.results.task import Task


class TwoStageFit(SwitchingFit):
    """A trial adjusted for switching from a secondary baseline."""

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Fit:
        return (cls if analysis.smooth else TwoStageStepFit)(task, analysis, warnings)


class TwoStageStepFit(StepFit, TwoStageFit):
    """The same by g-estimation, with inference on psi by test inversion."""

    _CHOSEN_ROOT = "the one with the greatest integral of that function"

    def _named(self, parameter: str | None) -> tuple[str, Part]:
        """A label, and the part as it would be with that arm's stage alone."""
        name, part = main_parameter(self._meanings, parameter), self._parts[0]
        stage = part.model.stages[self._names.index(name)]
        notes = {"sign changes": part.solution.notes["sign changes" + stage.tag]}
        solution = dataclasses.replace(part.solution, notes=notes)
        problem = part.problem.with_model(stage)
        return name, dataclasses.replace(part, problem=problem, solution=solution)
