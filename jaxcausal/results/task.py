"""What a fit was asked to do."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, Generic, Self, TypeVar

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.specification import Specification, changed
from jaxcausal.data.layout import Layout
from jaxcausal.keywords import Time
from jaxcausal.outcomes.base import Outcome

Result = TypeVar("Result")
Data = TypeVar("Data", bound=Layout)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Generic[Result]):
    """An estimator, its data and their kind of outcome. Every fit that is made from one shares it.

    Attributes:
        estimator: As the user wrote it.
        data: As the models saw them.
        own_variables: What its formulas may use beside the columns.
        fit: The fit of a changed specification, to the same data on the same devices.
        fit_among: The same for the marked subjects alone.
        parts: Its solved parts alone, with the given sensitivity parameters in their models.
    """

    estimator: Specification
    data: Layout
    outcome: Outcome
    own_variables: tuple[str, ...]
    fit: Callable[[Any], Result]
    fit_among: Callable[[Any, np.ndarray], Result]
    parts: Callable[[Any, frozenset[str]], Sequence[Part]]

    def keyword(self, name: str) -> Any:
        """The value of one of the estimator's keywords. None if it has no such keyword."""
        return getattr(self.estimator, name, None)

    @property
    def states_regime(self) -> bool:
        """Whether it asks about a regime other than the protocol, treatment 0 throughout."""
        regime = self.keyword("regime")
        return regime is not None and not (isinstance(regime, Real) and regime == 0)

    def data_as(self, kind: type[Data]) -> Data:
        """The data, for code that knows their layout."""
        assert isinstance(self.data, kind)
        return self.data

    def at(self, horizon: Time) -> Self:
        """As if this had been its horizon."""
        return dataclasses.replace(
            self,
            estimator=changed(self.estimator, horizon=horizon),
            outcome=dataclasses.replace(self.outcome, horizon=horizon),
        )
