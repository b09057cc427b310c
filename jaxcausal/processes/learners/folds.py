"""The folds of cross-fitting. A subject, or a cluster, lies wholly in one."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.columns import first, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.subjects import per_subject
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.wording import counted


@dataclasses.dataclass(frozen=True)
class Folds:
    of_subject: np.ndarray  # for everyone in the study
    count: int
    seed: int  # also that of the learners

    @classmethod
    def of(cls, everyone: Cohort, folds: int | str, seed: int) -> Folds:
        """That many folds, drawn at random within the arms; or those that a column holds."""
        if everyone.hosts.count > 1:
            raise SpecificationError(
                "A Learner is trained in one process, so the data cannot be spread over hosts."
            )
        if isinstance(folds, str):
            found = _from_column(everyone, folds)
            return cls(found, int(found.max()) + 1, seed)
        sample, generator = everyone.subjects.sample, np.random.default_rng(seed)
        if folds > sample.unit_count:
            units = counted(sample.unit_count, "subject" if sample.clusters is None else "cluster")
            raise SpecificationError(f"folds={folds} is more than the {units}.")
        order = np.concatenate([generator.permutation(group) for group in sample.groups])
        return cls((np.argsort(order) % folds)[sample.units], folds, seed)


def _from_column(everyone: Cohort, name: str) -> np.ndarray:
    rows, subjects = everyone.rows, everyone.subjects
    if name not in rows.names:
        raise DataError(f"folds={name!r} is not a column. {nearest(name, rows.names)}")
    subject = everyone.members[rows.subject]
    found = per_subject(rows.codes(name), subject, len(subjects.ids), name, rows.where)
    if not found.any():
        raise DataError(f"Column {name!r} has one value, but cross-fitting needs at least 2 folds.")
    own, units = found[everyone.members], subjects.sample.units[everyone.members]
    if np.any(apart := own != own[np.unique(units, return_index=True)[1]][units]):
        raise DataError(
            f"Column {name!r} splits the cluster of subject {show(rows.ids[first(apart)])} between "
            "folds. Its subjects may be dependent, so they must share one."
        )
    return found
