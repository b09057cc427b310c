"""The result of `TwoStage`."""

from __future__ import annotations

import dataclasses

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.notes import Notes
from jaxcausal.estimators.survival.score_tests import StepTest
from jaxcausal.estimators.survival.step_roots import SIGN_CHANGES
from jaxcausal.estimators.survival.switching.fit import SwitchingFit


class _StageTest(StepTest):
    CHOSEN_ROOT = "the one with the greatest integral of that function"

    def part(self, name: str) -> Part:
        """As it would be with that arm's stage alone."""
        part = self.fit._parts[0]
        stage = part.model.stages[self.fit._names.index(name)]
        notes = Notes().having(SIGN_CHANGES, part.solution.notes[SIGN_CHANGES.in_arm(stage.tag)])
        solution = dataclasses.replace(part.solution, notes=notes)
        return dataclasses.replace(part, problem=part.problem.with_model(stage), solution=solution)


class TwoStageFit(SwitchingFit):
    """A trial adjusted for switching from a secondary baseline."""

    def _score_test(self) -> StepTest | None:
        return None if self._analysis.smooth else _StageTest(self)
