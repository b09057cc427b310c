"""The hazard ratio and the curves of a survival fit, whichever way it makes its intervals."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.keywords import Time
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import effects, with_role
from jaxcausal.results.over_time.fit_over_time import FitOverTime


def has_risks(fit: Fit) -> bool:
    """Whether the fit's own estimates are risks, which can be read at any time."""
    if not isinstance(fit, FitOverTime) or not fit._has_events:
        return False
    return isinstance(fit._parts[0].model, RiskModel) and not fit._analysis.maps


def risk_times(fits: Mapping[str, Fit]) -> dict[str, Time]:
    """The time of each fit's risks, if they are not all the same."""
    own = {k: x for k, x in fits.items() if isinstance(x, FitOverTime) and has_risks(x)}
    times = {name: fit._time for name, fit in own.items()}
    return times if len(set(times.values())) > 1 else {}


def cox_terms(fits: Mapping[str, Fit], parameter: str) -> dict[str, str]:
    """Where each hazard ratio is cut and what it is conditional on, if the fits differ in that."""
    ratios = {name: fit._meanings.get(parameter) for name, fit in fits.items()}
    terms = {name: (x.through + x.given).lstrip(", ") for name, x in ratios.items() if x}
    return terms if len(set(terms.values())) > 1 else {}


def gives_hazard_ratio(fit: Fit) -> bool:
    return getattr(fit, "_resamples_hazard_ratio", False) or (
        has_risks(fit) and bool(effects(fit._meanings))
    )


def hazard_ratio(fit: Any, terms: Mapping[str, Any], draws: int, seed: int) -> Fit:
    """A fit that has none is returned as it is."""
    if not gives_hazard_ratio(fit):
        return fit
    if isinstance(fit, FitOverTime):
        return fit.hazard_ratio(**terms)
    found = fit.hazard_ratio(**terms, draws=draws, seed=seed)
    return found if isinstance(found, Fit) else found.fit  # RPSFTM's is a Series


def risk_table(fit: Any) -> pd.DataFrame | None:
    """The `time`, `parameter` and `estimate` of each of the fit's curves of risk, if it has any."""
    if not has_risks(fit):
        return fit._risk_table() if hasattr(fit, "_risk_table") else None
    table = fit.curve().table
    risks = table["parameter"].isin(with_role(fit._meanings, "outcome"))
    return table.loc[risks, ["time", "parameter", "estimate"]]


def follow_up(fit: Fit) -> float:
    """On Episodes, the last time that was observed."""
    if not isinstance(fit._data, Episodes):
        return np.inf
    if isinstance(fit, FitOverTime):
        return float(fit._data._clock.index[-1])
    return float(fit._data._everyone().since_entry().exit.max())
