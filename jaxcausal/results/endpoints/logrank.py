"""The log-rank test: the classical one for plain counts, and the weighted one for any other fit."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxcausal.errors import IdentificationError
from jaxcausal.keywords import Strata
from jaxcausal.results import printout
from jaxcausal.results.endpoints import groups, logrank_scores
from jaxcausal.results.endpoints.tabled_test import TabledTest
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import Test, quadratic_form, tail, wald
from jaxcausal.results.meanings import Meaning, controls
from jaxcausal.results.over_time.cox_terms import CoxTerms, strata_of
from jaxcausal.results.over_time.follow_up import FollowUpCompared

CAUSE_SPECIFIC = "A competing event ends the time at risk, so it compares cause-specific hazards."


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LogRank(TabledTest):
    """The test that all arms or regimes have the same hazard.

    Attributes:
        statistic, df, p_value: Of a chi-squared test, or of an F test if `denominator_df` is
            finite, as it is for a weighted test that rests on few subjects, events or clusters.
        table: By arm or regime: the `subjects`, and the events `observed` and `expected`. In a
            weighted test those two are weighted.
        pairwise: For each of the fit's differences, the `z` and the two-sided `p_value` of the
            test of those two alone. z is positive if the first has more events than expected.
        weighted: Whether it is the weighted test.

    Example:
        >>> data = jc.simulate.switching_trial(300).data()
        >>> test = jc.ITT().fit(data).logrank()
        >>> test.df, test.weighted
        (1, False)
    """

    pairwise: pd.DataFrame
    weighted: bool

    def _comparisons(self) -> list[str]:
        return [
            f"{name} cannot be tested: the two are never at risk together at an event."
            if np.isnan(row["z"])
            else f"{name}: z = {row['z']:.4g}, p = {row['p_value']:.3g}."
            for name, row in self.pairwise.iterrows()
        ]


class _Tested(NamedTuple):
    test: Test
    observed: np.ndarray  # by part
    expected: np.ndarray
    z: np.ndarray  # by pair
    df: np.ndarray | float
    notes: list[str]


def logrank(compared: FollowUpCompared, strata: Strata) -> LogRank:
    fit, pairs = compared.risks, compared.pairs
    terms = strata_of(fit._task.data, "logrank()", strata)
    reason = groups.why_not_counted(fit._analysis)
    name = f"{'Weighted log-rank' if reason else 'Log-rank'} test{compared.cut}{terms.words}"
    found = _weighted(name, compared, terms, reason) if reason else _plain(name, compared, terms)
    table = {
        "subjects": [len(part.members) for part in fit._parts],
        "observed": found.observed,
        "expected": found.expected,
    }
    names = pd.Index([str(pair.label) for pair in pairs], name="parameter")
    competes = fit._task.data._roles.competing is not None
    return LogRank(
        *dataclasses.astuple(found.test),
        table=pd.DataFrame(table, groups.group_index(fit._analysis)),
        pairwise=pd.DataFrame({"z": found.z, "p_value": 2 * tail(abs(found.z), found.df)}, names),
        weighted=reason is not None,
        notes=(*found.notes, *[CAUSE_SPECIFIC] * competes),
        _controls=tuple(controls(fit._meanings)),
        _warnings=tuple(map(str, fit.warnings)),
    )


def _plain(name: str, compared: FollowUpCompared, terms: CoxTerms) -> _Tested:
    counts = logrank_scores.counts_at_events(compared, terms)
    statistic, df = counts.chi_squared()
    if not df:
        raise _nothing_to_test(terms)
    z = np.array([counts.of(*pair[:2]).z() for pair in compared.pairs])
    observed = counts.events.sum(axis=1)
    return _Tested(Test(name, statistic, df), observed, counts.expected, z, np.inf, [])


def _weighted(name: str, compared: FollowUpCompared, terms: CoxTerms, reason: str) -> _Tested:
    """The scores are a fit like any other, so they get its variance and its correction."""
    found = logrank_scores.weighted_scores(compared, terms)
    observed, expected = found.observed, found.expected
    if not observed.sum() > 0:
        raise _nothing_to_test(terms)
    meanings = {str(label): Meaning("other", None) for label in found.analysis.labels}
    scores = compared.risks._derive(found.analysis, Fit, meanings=meanings)
    values, covariance = scores._values, scores.cov.to_numpy()
    varies = scores._errors > logrank_scores.NONE * observed.sum()

    def variance(tested: list[int], parts: list[int]) -> np.ndarray:
        """Of the scores of all but the last of these parts."""
        own = covariance[np.ix_(tested, tested)]
        if not scores._analysis.corrects:
            return own
        return _without_effect(own, values[tested], observed[parts], found.event_weights[parts])

    joint, z = list(range(len(observed) - 1)), np.full(len(compared.pairs), np.nan)
    is_singular = np.isnan(quadratic_form(values[joint], covariance[np.ix_(joint, joint)]))
    if is_singular or not varies[joint].all():
        raise _nothing_to_test(terms)
    test = wald(name, values[joint], variance(joint, found.order), float(scores._df[joint].min()))
    each = np.arange(len(values))[-len(z) :]
    for i in np.flatnonzero(varies[each]):
        z[i] = values[each[i]] / np.sqrt(variance([each[i]], list(compared.pairs[i][:2])).item())
    notes = [f"The test is weighted, since {reason}.", printout.kind_of_errors(scores._state)]
    return _Tested(test, observed, expected, z, scores._df[each], notes)


def _without_effect(
    covariance: np.ndarray, scores: np.ndarray, observed: np.ndarray, event_weights: np.ndarray
) -> np.ndarray:
    """The covariance of scores, raised if it would be larger with each group's expected events.

    A sandwich takes the events as they fell. If a small or heavily weighted group happens to have
    few, its score is far from 0 and the sandwich is too small, both at once.
    """
    excess = np.append(scores, -scores.sum())
    contrasts = (np.eye(len(excess)) - (observed - excess) / observed.sum())[:, :-1]
    change = -(contrasts.T * event_weights * excess) @ contrasts
    growth, axes = scipy.linalg.eigh(change, covariance)
    moved = covariance @ axes
    return covariance + (moved * growth.clip(0)) @ moved.T


def _nothing_to_test(terms: CoxTerms) -> IdentificationError:
    return IdentificationError(
        "A log-rank test needs events at times when each arm or regime has subjects of its own at "
        f"risk{' in the same stratum' * bool(terms.columns)}, and these data lack them. "
        f"Use {'fewer strata, or ' * bool(terms.columns)}the difference of the risks."
    )
