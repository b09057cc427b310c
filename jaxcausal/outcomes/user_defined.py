"""Whatever a user's own equation or likelihood reads."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Self

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.outcomes.base import Group, Outcome, Prepared


@dataclasses.dataclass(frozen=True, kw_only=True)
class UserDefined(Outcome[SubjectArrays, SubjectArrays]):
    """No column has a role, so there is nothing to decide or to check."""

    layout = SubjectArrays
    role = None
    quantity = "parameter"
    cumulative = False

    def prepare(
        self, data: SubjectArrays, groups: Iterable[Group[SubjectArrays]] | None
    ) -> Prepared[Self, SubjectArrays]:
        return Prepared(self, data)

    def check(self, cohort: SubjectArrays, setup: Setup) -> None:
        """`SubjectArrays` checks each array as the function reads it."""
