"""Whether those whom nobody in the data stands for are enough to matter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.data.whole_study import WholeStudy

FEWEST_SUBJECTS = 5  # fewer are stray rows, whatever their weight
LEAST_SHARE = 0.01


class Unrepresented(NamedTuple):
    """The subjects who have no chance of doing what the estimate needs."""

    subjects: int
    share: float  # of the population that the estimate is for
    matters: bool  # if so, refuse; if not, but there are any, warn


def unrepresented(study: WholeStudy, marked: np.ndarray, population: np.ndarray) -> Unrepresented:
    """Both arrays have a weight for each subject.

    `population` is the sampling weight, and 0 for one whom the estimate is not for. `marked` is 0
    unless the subject has a row without support. It is then the sampling weight, times any inverse
    probability weight with which the subject reaches the first such row.

    Leaving out a share s of n subjects, whose outcomes differ from the others' by one standard
    deviation, moves a mean by s sqrt(n) standard errors. They matter once that exceeds 1, if they
    are also 1% of the population and at least five subjects.
    """
    sums = [marked.sum(), population.sum(), (population**2).sum()]
    without, everyone, squares = study.total(np.array(sums, float))
    subjects, share = study.count(marked > 0), min(float(without / everyone), 1.0)
    least = max(LEAST_SHARE, float(np.sqrt(squares) / everyone))
    return Unrepresented(subjects, share, subjects >= FEWEST_SUBJECTS and share > least)
