"""A regression on the arm and on baseline covariates, with each subject's terms in every arm."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.baseline import require_baseline, warn_if_imbalanced
from jaxcausal.columns import first, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.formulas.syntax import Formula


@dataclasses.dataclass(frozen=True)
class BaselineTerms:
    """Orthonormal terms. The first are the intercept and the arms, and none is redundant."""

    own: np.ndarray  # subjects by terms
    in_arm: np.ndarray  # subjects by arms by terms: had the subject been assigned to that arm
    names: tuple[str, ...]
    source: np.ndarray  # the position of each term's formula, with -1 for the intercept and arms
    columns: tuple[str, ...]  # of the data, that the terms read

    @classmethod
    def of(cls, cohort: Cohort, setup: Setup, formulas: Sequence[Formula]) -> BaselineTerms:
        subjects, first_rows = cohort.subjects, cohort.in_period(0)
        arms, column = subjects.arms, cohort.roles.arm
        assert column is not None
        others = [arm for arm in arms if arm != subjects.control]
        assigned = np.array([[True, *(arm == other for other in others)] for arm in arms], float)
        blocks = [np.repeat(assigned[:, :, None], len(cohort.members), axis=2)]
        names, source = ["Intercept", *(f"{column}[{show(x)}]" for x in others)], [-1] * len(arms)
        for position, formula in enumerate(formulas):
            require_baseline(cohort, formula, "covariates=")
            settings = [{column: arm} for arm in arms if column in formula.expression.columns()]
            views = [(first_rows, setting) for setting in (None, *settings)]
            encoder, matrices = cohort.matrices(formula, views, "covariates")
            blocks.append(np.array([x.columns for x in matrices[1:] or matrices * len(arms)]))
            names, source = [*names, *encoder.names], [*source, *[position] * len(encoder.names)]
        in_arm = np.concatenate(blocks, axis=1)
        own = in_arm[subjects.arm[cohort.members], :, np.arange(len(cohort.members))].T
        whitening = cohort.whitening(own, centre=np.arange(len(names)) > 0)
        result = cls(
            own=whitening.apply(own)[whitening.kept].T,
            in_arm=np.stack([whitening.apply(x)[whitening.kept].T for x in in_arm], axis=1),
            names=tuple(np.array(names, object)[whitening.kept]),
            source=np.array(source)[whitening.kept],
            columns=tuple(sorted(set(formulas[0].expression.columns()) - {cohort.roles.time})),
        )
        setup.targets.baseline_terms = len(result.names) - len(arms)
        alike = ~np.ptp(in_arm, axis=0).any(axis=1)  # the terms that do not involve the arm
        alike = cohort.total(~alike * 1) == 0
        x = np.zeros((len(subjects.ids), alike.sum()))
        x[subjects.everywhere(cohort.members)] = cohort.everyone(
            (own - whitening.centres.T)[alike].T
        )
        varies = np.ptp(x[subjects.weights > 0], axis=0) > 0
        warn_if_imbalanced(
            subjects, x[:, varies], [*np.array(names)[alike][varies]], setup.account.warnings
        )
        for arm, columns in zip(arms, in_arm, strict=True):
            if cohort.any(beyond := whitening.beyond(columns)):
                raise IdentificationError(
                    f"The term {names[first(beyond.any(axis=1))]} of covariates= cannot be "
                    f"estimated for arm {show(arm)!r}: it follows from the arm and the terms "
                    "before it, as when one arm lacks a level. Remove it, or merge rare levels."
                )
        return result

    def beyond(self, cohort: Cohort, fitted: np.ndarray, count: int) -> np.ndarray:
        """The subjects about whose first `count` terms the `fitted` subjects say nothing."""
        whitening = cohort.whitening(self.own[fitted, :count].T, centre=np.zeros(count, bool))
        return whitening.beyond(self.own[:, :count].T).any(axis=0) & ~fitted

    def like(self, cohort: Cohort, subjects: np.ndarray) -> str:
        """Words for these subjects, by the covariates of one."""
        row = first(subjects[cohort.rows.subject])
        values = (f"{name} {show(cohort.rows.series(name).iloc[row])}" for name in self.columns)
        return f"subjects like {cohort.where(subjects)} ({', '.join(values)})"


def require_arms(cohort: Cohort, what: str) -> None:
    if len(cohort.subjects.arms) < 2:
        raise SpecificationError(
            f"{what} compares randomised arms, so the data need arm=, with two arms or more."
        )
