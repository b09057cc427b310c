"""The subjects and the responders of each arm and stratum, where a fit is a plain count of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.product_limit_rows import ProductLimit
from jaxcausal.columns import first, show, show_time
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Strata, Time
from jaxcausal.models.contingency import Counts
from jaxcausal.processes.confounding.followers import WeightsFollowers
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.results.endpoints import groups
from jaxcausal.results.endpoints.kinds_of_event import require_first_event
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time import ratios
from jaxcausal.results.over_time.cox_terms import strata_of
from jaxcausal.results.sensitivity.e_values import is_of_risks
from jaxcausal.wording import agreeing, counted

EQUAL = 1e-7  # the relative spread of weights that differ by the solver's rounding alone
OWN_INTERVALS = "The fit's own intervals allow for that, as do those of ratio() and odds_ratio()."


class Responders(NamedTuple):
    """Those with an outcome of 1, or with the event by the horizon, by group and stratum."""

    counts: Counts
    groups: pd.Index
    words: str  # name the strata, as in ", stratified by site"
    notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """By group, over all strata: the `subjects`, their `events`, and the `share` with one."""
        events, subjects = (x.sum(axis=1) for x in self.counts)
        columns = {"subjects": subjects, "events": events, "share": events / subjects}
        return pd.DataFrame(columns, self.groups)


def require_proportions(fit: Fit, method: str) -> None:
    """Refuse a fit whose compared quantities are not risks, or means of 0s and 1s."""
    require_first_event(fit, method)
    if any(label.name == "rmst" for label in fit._labels):
        raise SpecificationError(
            f"{method}() needs risks, but this fit has restricted means. Call it on the first fit."
        )
    if not is_of_risks(fit._state):
        name = fit._task.data._roles.outcome
        raise SpecificationError(
            f"{method}() needs an event, or an outcome of 0s and 1s, but {name!r} has other "
            f"values. Give the data an outcome= that says who responds, as '{name} >= limit' does."
        )


def count_responders(fit: Fit, method: str, strata: Strata) -> Responders:
    """The counts, or a refusal if they would not be what the fit estimates."""
    ratios.pairs_of(fit._analysis, fit._meanings, method)
    require_proportions(fit, method)
    analysis, is_event = fit._analysis, fit._task.outcome.cumulative
    if reason := (groups.why_not_counted if is_event else _why_not_plain_means)(analysis):
        remedy = OWN_INTERVALS
        if analysis.adjustment is not None or fit._task.keyword("covariates") is not None:
            remedy += " Or fit without covariates, and give strata= here."
        raise SpecificationError(
            f"{method}() counts independent subjects, each once, and would be wrong for this fit: "
            f"{reason}. {remedy}"
        )
    terms, notes = strata_of(fit._task.data, f"{method}()", strata), []
    if is_event:
        assert fit._curves is not None
        time = fit._curves.horizon
        assert time is not None
        outcomes = [_status(fit, part, time, method) for part in analysis.parts]
        notes.append(f"Events are counted through {fit._curves.time_name} {show_time(time)}.")
    else:
        outcomes = [_outcomes(part) for part in analysis.parts]
    size, tables = terms.stratum.max() + 1, []
    for part, outcome in zip(analysis.parts, outcomes, strict=True):
        stratum = terms.stratum[part.members]
        tables.append([np.bincount(stratum[x], None, size) for x in (outcome == 1, outcome >= 0)])
    counts = Counts(*np.array(tables).transpose(1, 0, 2))
    if lacking := sum(np.isnan(outcome).sum() for outcome in outcomes):
        notes.append(
            f"{counted(lacking, 'subject')} with no outcome, or off the protocol, "
            f"{agreeing(lacking, 'is', 'are')} left out, as in the fit."
        )
    if alone := counts.subjects[:, ~counts.compared].sum():
        notes.append(
            f"Strata that hold one group alone add nothing. They have {counted(alone, 'subject')}."
        )
    return Responders(counts, groups.group_index(analysis), terms.words, notes)


def _why_not_plain_means(analysis: Analysis) -> str | None:
    if reason := groups.why_not_plain(analysis):
        return reason
    for part in analysis.parts:
        follow_up = getattr(part.model, "follow_up", None)
        if not (isinstance(part.model, WeightsFollowers) and isinstance(follow_up, FollowUp)):
            return "its estimates rest on a model of the treatment or of the outcome"
        weights = part.weights(part.solution)
        if np.ptp(weights[weights > 0]) > EQUAL * weights.max():
            return groups.WEIGHTED
    return None


def _outcomes(part: Part) -> np.ndarray:
    """Each member's outcome as the model has it, or NaN for one who does not count."""
    outcome = part.everyone(part.problem.fetch(part.model.follow_up.outcome))
    return np.where(part.weights(part.solution) > 0, outcome, np.nan)


def _status(fit: Fit, part: Part, time: Time, method: str) -> np.ndarray:
    """Whether each member has had the event by `time`. All must have been followed until then."""
    line, size = part.setup.targets.timeline, len(part.members)
    assert line is not None
    last, rows = line.position(time), part.model_as(ProductLimit).rows_at_risk(part)
    ended = np.bincount(rows.subject, rows.ending * (rows.leave <= last + 1), size)
    begins, stops = np.full(size, len(line.times)), np.zeros(size, int)
    np.minimum.at(begins, rows.subject, rows.enter)
    np.maximum.at(stops, rows.subject, rows.leave)
    # Between two of the clock's times, those who are censored at the earlier did not get so far.
    needed = last + 1 + (not line.discrete and line.number(time) > line.clock[last])
    unknown = (begins > 0) | ((ended == 0) & (stops < needed))
    if count := unknown.sum():
        example = show(fit._analysis.subjects.ids[part.members[first(unknown)]])
        raise SpecificationError(
            f"{method}() needs to know who has had the event by {line.name} {show_time(time)}, "
            f"but {counted(count, 'subject')}{part.place} {agreeing(count, 'is', 'are')} not "
            f"followed from the start until then (such as subject {example}). {OWN_INTERVALS} "
            "So does logrank()."
        )
    return (ended == 1) * 1.0
