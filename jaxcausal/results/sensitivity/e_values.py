"""E-values: VanderWeele and Ding (2017)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import COUNTS
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.meanings import effects, main_parameter
from jaxcausal.results.state import FitState

RARE = 0.15  # below this share with the event, a hazard ratio stands for a ratio of risks
PER_SD = 0.91  # the log ratio of risks that goes with a standardised difference of 1
NO_RATIO = (
    "An E-value is made from a ratio, and there is none, since one of its sides is 0. Compare arms "
    "or regimes that have some events, at a later horizon if there is one."
)


def is_of_risks(state: FitState) -> bool:
    """Whether the outcome is an event, or is 0 or 1."""
    binary = state.analysis.parts[0].setup.targets.outcome_values == (0, 1)
    return binary or state.task.outcome.quantity == "risk"


def is_of_events(state: FitState) -> bool:
    """Whether it is that, or a count of events. The E-value then comes from a ratio."""
    counts = any(
        label.name in COUNTS and part.setup.targets.names_its_labels
        for part in state.analysis.parts
        for label in part.labels
    )
    return is_of_risks(state) or counts or state.task.outcome.quantity == "count"


def e_value(
    fit: Estimates, state: FitState, parameter: str | None, level: float, rare: bool | None
) -> pd.Series:
    """`fit` holds ratios, if its outcome `is_of_events`."""
    one_of("rare", rare, (None, True, False))
    name = _chosen(state, parameter)
    meaning, kind = state.meanings[name], name.partition("[")[0]
    values = np.array([fit.params[name], *fit.conf_int(level).loc[name]])
    quantities = {label.name for part in state.analysis.parts for label in part.labels}
    on_link = meaning.role == "effect" and _link(state) != "identity"
    spread = _spread(state)
    if kind == "hazard_ratio":
        rare = _share_with_event(state) < RARE if rare is None else rare
        ratios = values if rare else _of_common_event(values)
    elif (
        meaning.scale == "log"
        and kind in ("ratio", "rate_ratio")
        and is_of_events(state)
        and "rmst" not in quantities
    ):
        ratios = values
    elif (
        name in effects(state.meanings)
        and not (is_of_events(state) or on_link or state.analysis.maps)
        and spread
    ):
        ratios = np.exp(PER_SD * values / spread)
    else:
        raise SpecificationError(
            f"An E-value is for a ratio of risks or hazards, of counts or rates, or a difference "
            f"of means, and {name} is none of those. Call it on a fit that compares two arms or "
            "regimes."
        )
    estimate, lower, upper = ratios
    limit = max(lower, 1.0) if estimate > 1 else min(upper, 1.0)
    return pd.Series({"estimate": _of_ratio(estimate), "limit": _of_ratio(limit)}, name=name)


def _chosen(state: FitState, parameter: str | None) -> str:
    """A difference's label serves for the ratio that has taken its place."""
    if parameter is not None and parameter not in state.meanings:
        inside = parameter.partition("[")[2]
        alike = [x for x in effects(state.meanings) if x.partition("[")[2] == inside]
        if len(alike) == 1 and parameter.startswith(("difference", "beta", "psi")):
            return alike[0]
    return main_parameter(state.meanings, parameter)


def _of_ratio(ratio: float) -> float:
    if ratio == 0:
        return np.inf
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def _of_common_event(hazard_ratios: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return (1 - 0.5 ** np.sqrt(hazard_ratios)) / (1 - 0.5 ** np.sqrt(1 / hazard_ratios))


def _link(state: FitState) -> str:
    """That of the coefficients of the treatment."""
    return state.task.keyword("structural_link") or state.task.keyword("link") or "identity"


def _spread(state: FitState) -> float:
    """The outcome's standard deviation within arms, or 0 if it is not known."""
    each = [part.setup.targets.outcome_spread or 0.0 for part in state.analysis.parts]
    return float(np.sqrt(np.average(np.square(each), weights=_sizes(state))))


def _sizes(state: FitState) -> list[int]:
    return [len(part.members) for part in state.analysis.parts]


def _share_with_event(state: FitState) -> float:
    return sum(map(_events, state.analysis.parts)) / sum(_sizes(state))


def _events(part: Part) -> int:
    cohort = part.cohort()
    if isinstance(cohort, Cohort):
        return cohort.count(cohort.ends_in(Ending.EVENT))
    assert isinstance(cohort, Histories)
    return int(cohort.event.sum())
