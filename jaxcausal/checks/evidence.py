"""Whether a departure from a model is too large for chance, where subjects may be clustered."""

from __future__ import annotations

import numpy as np
import scipy.special

from jaxcausal.data.layout import Members

TAIL = 3e-7  # of five standard errors


def is_beyond_chance(cohort: Members, residuals: np.ndarray, sizes: np.ndarray) -> bool:
    """A t test, over the independent units, that `residuals` sum to 0. Both are by subject.

    `sizes` is the weight that each subject's residual is a sum over.
    """
    total, size = cohort.total(np.array([residuals.sum(), sizes.sum()]))
    units = np.count_nonzero(by_unit(cohort, sizes))
    if units < 2:
        return False
    variance = (by_unit(cohort, residuals - sizes * total / size) ** 2).sum() * units / (units - 1)
    return bool(abs(total) > -scipy.special.stdtrit(units - 1, TAIL) * np.sqrt(variance))


def by_unit(cohort: Members, values: np.ndarray) -> np.ndarray:
    """Values by subject, summed within each cluster of the whole study."""
    members = cohort.subjects.everywhere(cohort.members)
    sums = cohort.subjects.sample.by_unit(cohort.everyone(values)[:, None], members)
    return np.asarray(sums)[:, 0]
