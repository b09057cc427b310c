"""A simulated study with its known truth."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxcausal.data.panel import Panel
from jaxcausal.errors import SpecificationError


def check_shares(**shares: float) -> None:
    for name, share in shares.items():
        if not 0 <= share < 1:
            raise SpecificationError(f"{name} must be a share from 0 to below 1, not {share}.")


@dataclasses.dataclass(frozen=True)
class Study:
    """Simulated data.

    Attributes:
        frame: The data as they would be recorded.
        truth: True values, under the labels that a fit gives them.
        roles: The keywords that describe `frame` to `Panel` (or to `Episodes`).
    """

    frame: pd.DataFrame
    truth: pd.Series
    roles: Mapping[str, Any]
    layout: type = Panel

    def data(self, **changes: Any) -> Any:
        """The data, ready for an estimator's `fit`. Keywords replace those in `roles`."""
        return self.layout(self.frame, **{**self.roles, **changes})
