"""A simulated study with its known truth."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Effect, Level

PANEL_ROLES = {"outcome": "y", "treatment": "a", "id": "id", "time": "time", "better": "higher"}
EPISODE_ROLES = {"id": "id", "start": "start", "stop": "stop", "treatment": "a"}


def check_chances(**chances: float) -> None:
    for name, chance in chances.items():
        if not 0 <= chance <= 1:
            raise SpecificationError(f"{name} must be from 0 to 1, not {chance}.")


def check_shares(**shares: float) -> None:
    """For the shares who leave or are lost, which cannot be everyone."""
    for name, share in shares.items():
        if not 0 <= share < 1:
            raise SpecificationError(f"{name} must be a share from 0 to below 1, not {share}.")


def check_sd(sd: float) -> float:
    if not 0 < sd < np.inf:
        raise SpecificationError(f"sd must be a positive number, not {sd}.")
    return sd


def excess_spread(sd: float | None, usual: float) -> float:
    """The share of itself that a deviation must grow by, for its `usual` spread to become `sd`."""
    return 0.0 if sd is None else check_sd(sd) / usual - 1


class TrueEstimand(NamedTuple):
    """What a simulator's true values are of, so that a report shows them beside no other."""

    # For intercurrent events. Each is how an estimator's own `estimand` begins.
    strategies: tuple[Literal["Hypothetical", "Treatment policy"], ...] = ("Hypothetical",)
    horizon: float | None = None  # of risks and counts in continuous time
    given: str = ""  # what the hazard ratio is conditional on, as in `Meaning.given`
    effect: Effect = "total"  # if an event competes
    control: Level | None = None  # as the study's roles name it

    def marked(self, truth: pd.Series) -> pd.Series:
        """The true values, which carry this with them."""
        truth.attrs["estimand"] = self._asdict()
        return truth

    @classmethod
    def of(cls, truth: Mapping[str, float] | pd.Series) -> TrueEstimand | None:
        """None for values that are not a simulator's."""
        stated = truth.attrs.get("estimand") if isinstance(truth, pd.Series) else None
        return None if stated is None else cls(**stated)


@dataclasses.dataclass(frozen=True)
class Study:
    """Simulated data.

    Attributes:
        frame: The data as they would be recorded.
        truth: True values, under the labels that a fit gives them.
        roles: The keywords that describe `frame` to `Panel` (or to `Episodes`).
        curves: For an event, the true values by time.
        tables: If the study is recorded in several tables, those that `frame` was made from.

    Example:
        >>> study = jc.simulate.equivalence_trial(200)
        >>> print(study.truth["difference"])
        0.0
        >>> study.data()
        Panel(400 subjects, 4 periods, arms new, standard)
    """

    frame: pd.DataFrame
    truth: pd.Series
    roles: Mapping[str, Any]
    layout: type = Panel
    curves: pd.DataFrame | None = None
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.truth, pd.Series):
            stated = TrueEstimand.of(self.truth) or TrueEstimand()
            stated._replace(control=self.roles.get("control")).marked(self.truth)

    def data(self, **changes: Level | None) -> Any:
        """The data, ready for an estimator's `fit`. Keywords replace those in `roles`."""
        return self.layout(self.frame, **{**self.roles, **changes})


def until_lost(
    kept: np.ndarray,
    y: np.ndarray,
    baseline: Mapping[str, np.ndarray],
    varying: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """A row for each subject and period until loss, with `y` on the last row of completers.

    `kept` and the `varying` columns are subjects by periods. `kept` marks the rows after which the
    subject could stay in follow-up.
    """
    return pd.DataFrame(columns_until_lost(kept, y, baseline, varying))


def columns_until_lost(
    kept: np.ndarray,
    y: np.ndarray,
    baseline: Mapping[str, np.ndarray],
    varying: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """The same as arrays, so that several arms can go into one frame."""
    kept = np.logical_and.accumulate(kept, axis=1)
    present = np.column_stack([np.ones(len(kept), bool), kept[:, :-1]])
    subject, time = np.nonzero(present)
    seen = (time == kept.shape[1] - 1) & kept[subject, -1]
    columns = {"id": subject, "time": time}
    columns |= {name: values[subject] for name, values in baseline.items()}
    columns |= {name: values[present] for name, values in varying.items()}
    return columns | {"y": np.where(seen, y[subject], np.nan)}
