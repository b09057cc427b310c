"""What an estimator says about the model that it builds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalWarning

# What must be right for the estimate to be: the models of treatment and loss, that of the outcome,
# or either.
RestsOn: TypeAlias = Literal["weights", "outcome model", "either"]


@dataclasses.dataclass(frozen=True)
class WeightingModel:
    """A treatment or censoring model to be checked for positivity and shown in the diagnostics.

    The model notes, under `name`, each row's probability of doing what the analysis needs (staying,
    or taking the reference or the regime's treatment). Those who do so are weighted by its inverse,
    unless the model notes other weights for each period under "`name` weight".
    """

    name: str  # also that of its Design, if it has one
    rows: np.ndarray  # at risk
    events: np.ndarray  # left, were lost, or were treated
    contrast: bool = False  # weight both groups and compare them, not the stayers with everyone
    members: Any = True  # the subjects whom it concerns, where arms are fitted jointly
    weighs: bool = True  # False if its inverse is no weight, as in g-estimation


class LearnerLoss(NamedTuple):
    """The cross-validated loss of a learned model in one period."""

    model: str
    period: Any
    rows: int
    measure: str
    loss: float
    constant: float  # the loss of a prediction that uses no feature


@dataclasses.dataclass
class Setup:
    """Filled in by an estimator while it builds its model for one arm."""

    active: frozenset[str]  # the sensitivity parameters that the model must take
    regime: str | None = None  # its name, if there are several
    outcome_spread: float | None = None  # of a Panel's outcome, to tell a variance from rounding
    outcome_values: tuple[float, float] | None = None  # if it can take only two
    baseline_terms: int = 0  # the covariates of a model of all arms that is not a `Design`
    timeline: Timeline | None = None  # if the model is a `RiskModel`
    labels: list[Label] = dataclasses.field(default_factory=list)  # one per target
    parameters: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)  # their terms
    # If one model holds several arms and each has its own values of those parameters: the arms.
    joint_arms: tuple[Any, ...] = ()
    # Under alpha3: the treatments of those who stay on the regime, and those taken on leaving it.
    stays_on: frozenset[float] = frozenset()
    leaves_for: frozenset[float] = frozenset()
    counts: dict[str, int] = dataclasses.field(default_factory=dict)
    models: dict[str, str] = dataclasses.field(default_factory=dict)
    assumptions: list[str] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    weighting_models: list[WeightingModel] = dataclasses.field(default_factory=list)
    rests_on: RestsOn = "weights"
    subgroup: np.ndarray | None = None  # marks the subjects whom the estimate is for, if not all
    # For a risk: the position of a period after the horizon from which it is refused, and why.
    unsupported: list[tuple[int, str]] = dataclasses.field(default_factory=list)
    # Given the solved part, its table of weights, if they do not accumulate from the first period.
    weight_table: Callable[[Any], pd.DataFrame] | None = None
    # Names for what the model gives to `Solver.report`, where no Design of that name has them.
    # A coefficient named "" is redundant, and is not shown.
    terms: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    warnings: list[JaxCausalWarning] = dataclasses.field(default_factory=list)
    # Run on the solution. Each returns warnings, or raises.
    checks: list[Callable[[Solution], Iterable[JaxCausalWarning]]] = dataclasses.field(
        default_factory=list
    )
    remedies: dict[str, str] = dataclasses.field(default_factory=dict)  # if a named equation fails
    losses: list[LearnerLoss] = dataclasses.field(default_factory=list)  # if any model is learned
    inverts_its_test: bool = False  # Wald's interval for psi would fail, so the score test gives it
    will_fit: bool = True  # False while a plan is only checked
