"""What every kind of outcome answers."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Iterable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

from jaxcausal.analysis.analysis import place
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.layout import Layout, Members
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.keywords import Effect, Time
from jaxcausal.regimes.kinds import Regime

Data = TypeVar("Data", bound=Layout)
Arm = TypeVar("Arm", bound=Members)


class Following(NamedTuple):
    """Whose rows an estimate rests on: by default everyone's."""

    regime: Regime | None = None  # subjects stop counting as they leave it
    among: str | None = None  # the condition that marks a subgroup


EVERYONE = Following()


class Group(NamedTuple, Generic[Arm]):
    """One arm under one regime."""

    cohort: Arm
    regime: str | None  # its name, if there are several
    following: Following

    @property
    def place(self) -> str:
        return place(self.cohort.arm, self.regime)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outcome(abc.ABC, Generic[Data, Arm]):
    """A kind of outcome in one layout, with what the user asks about it.

    Attributes:
        horizon: The time at which it is read. None until that is stated or chosen.
        effect: What becomes of competing events.
        settles: Whether a risk is final once everyone at risk has had an event. It is not, if a
            model can carry it further.
    """

    layout: ClassVar[type[Layout]]
    role: ClassVar[str | None]  # the keyword of the layout that names its column
    quantity: ClassVar[str]  # the label of its mean under a regime
    # Whether it builds up over time, so that one model gives it at every time. If not, each time
    # has a fit of its own.
    cumulative: ClassVar[bool]
    # What to do with such data, if an estimator takes their layout but not this kind.
    advice: ClassVar[str] = ""

    horizon: Time | None = None
    effect: Effect = "total"
    settles: bool = False

    @classmethod
    def is_in(cls, data: Layout) -> bool:
        """Whether the data record an outcome of this kind."""
        return isinstance(data, cls.layout) and (cls.role is None or cls.role in data._roles.named)

    def as_counted(self, data: Data) -> Data:
        """The data as they count towards its `quantity`, under this `effect`."""
        return data

    def read_at(self, data: Data) -> Time | None:
        """The time at which a fit to these data reads it, once it is prepared."""
        return self.horizon

    @abc.abstractmethod
    def prepare(self, data: Data, groups: Iterable[Group[Arm]] | None) -> Prepared[Self, Data]:
        """Decide all that the arms and regimes must agree on, above all the horizon.

        `groups` must all reach it. They are None for an estimator that has no horizon, or sets its
        own.
        """

    @abc.abstractmethod
    def check(self, cohort: Arm, setup: Setup) -> None:
        """Before any model of one arm is built: check its column, and give `setup` its scale."""


Kind = TypeVar("Kind", bound=Outcome)


class Prepared(NamedTuple, Generic[Kind, Data]):
    """An outcome with its horizon decided, and the data as its models are to see them."""

    outcome: Kind
    data: Data
    warnings: tuple[JaxCausalWarning, ...] = ()
