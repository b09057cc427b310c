"""One study, fitted on its own and decided."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping
from warnings import WarningMessage

from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.estimators.base import Estimator
from jaxcausal.results.fit import Fit
from jaxcausal.simulate.power.criteria import SuccessCriterion
from jaxcausal.simulate.power.sources import StudyData, StudySource


@dataclasses.dataclass(frozen=True)
class StudyRun:
    """What became of one study. A refused one has no verdicts."""

    n: int
    seed: int
    verdicts: Mapping[str, bool] = dataclasses.field(default_factory=dict)
    refusal: JaxCausalError | None = None
    warnings: tuple[Warning, ...] = ()
    in_batch: bool = False

    def refused(self, error: JaxCausalError) -> StudyRun:
        """Without the error's frames, which hold the study's data."""
        return dataclasses.replace(self, refusal=type(error)(*error.args))

    def warned(self, found: list[WarningMessage]) -> StudyRun:
        given = (x.message for x in found if isinstance(x.message, Warning))
        return dataclasses.replace(self, warnings=(*self.warnings, *given))


@dataclasses.dataclass(frozen=True)
class PlannedTrial:
    """How each study is made, analysed and decided."""

    source: StudySource
    estimator: Estimator[Fit]
    criterion: SuccessCriterion

    def drawn(self, n: int, seed: int) -> tuple[StudyRun, StudyData | None]:
        run, data = StudyRun(n, seed), None
        with held_warnings() as found:
            try:
                data = self.source.draw(n, seed)
            except JaxCausalError as error:
                run = run.refused(error)
        return run.warned(found), data

    def alone(self, run: StudyRun, data: StudyData | None) -> tuple[StudyRun, Fit | None]:
        """The run of a study that has been `drawn`, and its fit if it has one.

        A decision that makes no sense is the user's mistake, and is not held against the study.
        """
        if data is None:
            return run, None
        fit = None
        with held_warnings() as found:
            try:
                fit = self.estimator.fit(data)
                run = dataclasses.replace(run, warnings=(*run.warnings, *fit.warnings))
                run = dataclasses.replace(run, verdicts=self.criterion.verdicts(fit))
            except JaxCausalError as error:
                if fit is not None and isinstance(error, SpecificationError):
                    raise
                run = run.refused(error)
        return run.warned(found), fit


@contextlib.contextmanager
def held_warnings() -> Iterator[list[WarningMessage]]:
    """The warnings of the block are listed, and not given."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        yield found
