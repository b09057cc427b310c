"""What an estimator says about the model that it builds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.columns import show
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.keywords import Level

# What must be right for the estimate to be: the models of treatment and loss, that of the outcome,
# or either.
RestsOn: TypeAlias = Literal["weights", "outcome model", "either"]

HYPOTHETICAL = (
    "Hypothetical: the effect had everyone followed the stated treatment, and stayed in follow-up."
)


@dataclasses.dataclass(frozen=True)
class WeightingModel:
    """A treatment or censoring model to be checked for positivity and shown in the diagnostics.

    The model notes `ROW_SUPPORT`: each row's probability of doing what the analysis needs (staying,
    or taking the reference or the regime's treatment). Those who do so are weighted by its inverse,
    unless the model also notes `ROW_FACTORS`.
    """

    name: str  # also that of its Design, if it has one
    rows: np.ndarray  # at risk
    events: np.ndarray  # left, were lost, or were treated
    contrast: bool = False  # weight both groups and compare them, not the stayers with everyone
    members: Any = True  # the subjects whom it concerns, where arms are fitted jointly
    weighs: bool = True  # False if its inverse is no weight, as in g-estimation
    accumulates: bool = True  # False if a row's factor weighs that row alone, as for a missed visit


class RowWeights(NamedTuple):
    """The weights of a cohort's rows. A row comes again for each piece of it, or each trial."""

    row: np.ndarray  # positions among the cohort's rows
    weight: np.ndarray
    times: Mapping[str, np.ndarray | pd.Index]  # the columns that say when each applies


class LearnerLoss(NamedTuple):
    """The cross-validated loss of a learned model in one period."""

    model: str
    period: Any
    rows: int
    measure: str
    loss: float
    constant: float  # the loss of a prediction that uses no feature


@dataclasses.dataclass
class Account:
    """What the reader is told of one model. No number depends on it."""

    strategy: str | None = HYPOTHETICAL  # for intercurrent events, as ICH E9(R1) names them
    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    models: dict[str, str] = dataclasses.field(default_factory=dict)
    assumptions: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[JaxCausalWarning] = dataclasses.field(default_factory=list)
    remedies: dict[str, str] = dataclasses.field(default_factory=dict)  # if a named equation fails
    # Names for what the model gives to `Solver.report`, where no Design of that name has them.
    # A coefficient named "" is redundant, and is not shown.
    terms: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def for_one_arm(self) -> Account:
        """For an arm inside a model of several. `add_arm` brings its words back."""
        return dataclasses.replace(self, counts={}, models={}, notes=[])

    def add_arm(self, arm: Level | None, own: Account) -> None:
        tag = f" [{show(arm)}]"
        self.counts |= {name + tag: count for name, count in own.counts.items()}
        self.models |= {name.removesuffix(tag) + tag: text for name, text in own.models.items()}
        self.notes += [f"[{show(arm)}] {note}" for note in own.notes]


@dataclasses.dataclass
class Targets:
    """What one model estimates, and all else that decides the numbers that are made from it."""

    labels: list[Label] = dataclasses.field(default_factory=list)  # one for each target
    timeline: Timeline | None = None  # if the model is a `RiskModel`
    # The terms of each sensitivity parameter that the model takes.
    parameters: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    # If one model holds several arms and each has its own values of those parameters: the arms.
    joint_arms: tuple[Level, ...] = ()
    # Under alpha3: the treatments of those who stay on the regime, and those taken on leaving it.
    stays_on: frozenset[float] = frozenset()
    leaves_for: frozenset[float] = frozenset()
    outcome_spread: float | None = None  # to tell a variance from rounding
    outcome_values: tuple[float, float] | None = None  # if it can take only two
    # For a rate: the mean time at risk of one subject, by the arm in its label.
    exposures: dict[Level | None, float] = dataclasses.field(default_factory=dict)
    baseline_terms: int = 0  # the covariates of a model of all arms that is not a `Design`
    jackknife_within_arms: bool = True  # False if leaving one out moves the other arms too
    inverts_its_test: bool = False  # Wald's interval for psi would fail, so the score test gives it

    @property
    def names_its_labels(self) -> bool:
        """False for a user's own parameters, which may have any name, such as "risk"."""
        return self.timeline is not None or self.outcome_spread is not None


@dataclasses.dataclass
class Checks:
    """What is examined once the model is solved. It may warn or refuse, but moves no number."""

    weighting_models: list[WeightingModel] = dataclasses.field(default_factory=list)
    rests_on: RestsOn = "weights"
    subgroup: np.ndarray | None = None  # marks the subjects whom the estimate is for, if not all
    # For a risk: the position of a period after the horizon from which it is refused, and why.
    unsupported: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    # Given the solved part, its table of weights, if they do not accumulate from the first period.
    weight_table: Callable[[Any], pd.DataFrame] | None = None
    # And the weight of each row in each trial, with the times "trial" and "time".
    row_weights: Callable[[Any], RowWeights] | None = None
    losses: list[LearnerLoss] = dataclasses.field(default_factory=list)  # if any model is learned
    # Run once. Each returns warnings, or raises.
    of_solution: list[Callable[[Solution], Iterable[JaxCausalWarning]]] = dataclasses.field(
        default_factory=list
    )
    # Run on the solved part, and again whenever its risk is read at another time.
    at_each_time: list[Callable[[Any], Iterable[JaxCausalWarning]]] = dataclasses.field(
        default_factory=list
    )


@dataclasses.dataclass(frozen=True)
class Setup:
    """What a builder is asked for in one arm and regime, and the three records that it fills."""

    active: frozenset[str] = frozenset()  # the sensitivity parameters that the model must take
    regime: str | None = None  # its name, if there are several
    will_fit: bool = True  # False while a plan is only checked
    targets: Targets = dataclasses.field(default_factory=Targets)
    account: Account = dataclasses.field(default_factory=Account)
    checks: Checks = dataclasses.field(default_factory=Checks)

    def with_timeline(self, timeline: Timeline) -> Setup:
        targets = dataclasses.replace(self.targets, timeline=timeline)
        return dataclasses.replace(self, targets=targets)
