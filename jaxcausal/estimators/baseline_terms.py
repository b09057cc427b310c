"""A regression on the arm and on baseline covariates, with each subject's terms in every arm."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.baseline import require_baseline, warn_if_imbalanced
from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.syntax import Formula
from jaxcausal.models.standardised import Standardised


@dataclasses.dataclass(frozen=True)
class BaselineTerms:
    """Orthonormal terms. The first are the intercept and the arms, and none is redundant."""

    own: np.ndarray  # subjects by terms
    in_arm: np.ndarray  # subjects by arms by terms: had the subject been assigned to that arm
    names: tuple[str, ...]
    units: np.ndarray  # from coefficients of these terms to those of the terms as they are named
    source: np.ndarray  # the position of each term's formula, with -1 for the intercept and arms
    columns: tuple[str, ...]  # of the data, that the terms read

    @classmethod
    def of(
        cls, cohort: Cohort | Histories, setup: Setup, formulas: Sequence[Formula]
    ) -> BaselineTerms:
        subjects, (cells, first_rows) = cohort.subjects, _first_rows(cohort)
        arms, column = subjects.arms, cohort.roles.arm
        others = [arm for arm in arms if arm != subjects.control]
        assigned = np.array([[True, *(arm == other for other in others)] for arm in arms], float)
        blocks = [np.repeat(assigned[:, :, None], len(cohort.members), axis=2)]
        names, source = ["Intercept", *(f"{column}[{show(x)}]" for x in others)], [-1] * len(arms)
        for position, formula in enumerate(formulas):
            require_baseline(cohort, formula, "covariates=")
            read = formula.expression.columns()
            settings = [{column: arm} for arm in arms if column in read]
            views = [(first_rows, setting) for setting in (None, *settings)]
            encoder, matrices = cells.matrices(formula, views, "covariates")
            blocks.append(np.array([x.columns for x in matrices[1:] or matrices * len(arms)]))
            names, source = [*names, *encoder.names], [*source, *[position] * len(encoder.names)]
        in_arm = np.concatenate(blocks, axis=1)
        own = in_arm[subjects.arm[cohort.members], :, np.arange(len(cohort.members))].T
        whitening = cohort.whitening(own, centre=np.arange(len(names)) > 0)
        result = cls(
            own=whitening.apply(own)[whitening.kept].T,
            in_arm=np.stack([whitening.apply(x)[whitening.kept].T for x in in_arm], axis=1),
            names=tuple(np.array(names, object)[whitening.kept]),
            units=whitening.units[np.ix_(whitening.kept, whitening.kept)],
            source=np.array(source)[whitening.kept],
            columns=tuple(sorted(set(formulas[0].expression.columns()) - {cells.roles.time})),
        )
        setup.targets.baseline_terms = len(result.names) - len(arms)
        alike = ~np.ptp(in_arm, axis=0).any(axis=1)  # the terms that do not involve the arm
        alike = cohort.total(~alike * 1) == 0
        x = np.zeros((len(subjects.ids), alike.sum()))
        x[subjects.everywhere(cohort.members)] = cohort.everyone(
            (own - whitening.centres.T)[alike].T
        )
        varies = (np.ptp(x[subjects.weights > 0], axis=0) > 0) & (len(arms) > 1)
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

    def regression(self, cohort: Cohort | Histories, seen: np.ndarray, link: str) -> Standardised:
        """That of an outcome which the `seen` subjects have, with predictions for everyone."""
        if cohort.any(lacking := self.beyond(cohort, seen, len(self.names))):
            raise IdentificationError(
                f"The subjects who have an outcome say nothing about {self.like(cohort, lacking)}. "
                "Remove that term of covariates=, or merge its rare levels."
            )
        cells, everyone = _first_rows(cohort)[0], np.ones((len(self.own), 1), bool)

        def matrix(columns: np.ndarray) -> Matrix:
            return cells.matrix_of("outcome", columns, self.names, everyone, ())

        design = matrix(self.own.T).design()
        in_arms = tuple(matrix(x).like(design) for x in self.in_arm.transpose(1, 2, 0))
        return Standardised(design=design, in_arms=in_arms, link=link)

    def beyond(self, cohort: Followed, fitted: np.ndarray, count: int) -> np.ndarray:
        """The subjects about whose first `count` terms the `fitted` subjects say nothing."""
        whitening = cohort.whitening(self.own[fitted, :count].T, centre=np.zeros(count, bool))
        return whitening.beyond(self.own[:, :count].T).any(axis=0) & ~fitted

    def like(self, cohort: Followed, subjects: np.ndarray) -> str:
        """Words for these subjects, by the covariates of one."""
        row = first(subjects[cohort.rows.subject])
        values = (f"{name} {show(cohort.rows.series(name).iloc[row])}" for name in self.columns)
        return f"subjects like {cohort.rows.who(subjects)} ({', '.join(values)})"


def _first_rows(cohort: Cohort | Histories) -> tuple[Cohort, np.ndarray]:
    """The cohort that reads formulas, and its cells that hold each subject's first row."""
    if isinstance(cohort, Histories):
        return cohort.cells, cohort.opens[:, None]
    return cohort, cohort.in_period(0)


def require_arms(cohort: Cohort, what: str) -> None:
    if len(cohort.subjects.arms) < 2:
        raise SpecificationError(
            f"{what} compares randomised arms, so the data need arm=, with two arms or more."
        )
