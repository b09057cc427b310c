"""Miettinen and Nurminen's score limits, for a difference or a ratio of two proportions."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, NoReturn, TypeAlias

import numpy as np
import scipy

from jaxcausal.errors import IdentificationError, JaxCausalWarning, SpecificationError, one_of
from jaxcausal.keywords import Strata
from jaxcausal.models import two_proportions
from jaxcausal.models.contingency import Counts
from jaxcausal.results.contrasts import ContrastFunction
from jaxcausal.results.endpoints.responders import Responders, count_responders
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.inference import critical, tail
from jaxcausal.results.meanings import Limits, Meanings
from jaxcausal.results.over_time.ratios import Pair, pairs_of

Measure: TypeAlias = Literal["difference", "ratio"]

FURTHEST = 40.0  # a log ratio, beyond which a limit is 0 or infinite


@dataclasses.dataclass(frozen=True, eq=False)
class TwoProportionsInterval(Interval):
    """The values that the score test of two groups does not reject."""

    estimate: float
    counts: Counts
    measure: Measure

    def limits(self, level: float) -> Limits:
        reach = float(critical(level))
        return self._value_at(reach), self._value_at(-reach)

    def tails(self, value: float) -> tuple[float, float]:
        z = self._z(value)
        return float(tail(z)), float(tail(-z))

    def _z(self, value: float) -> float:
        """It falls as the value rises, and is 0 at the estimate."""
        if self.measure == "difference":
            return two_proportions.difference_score(self.counts, float(np.clip(value, -1, 1)))
        return two_proportions.ratio_score(self.counts, np.clip(value, *np.exp(self._ends)))

    @property
    def _ends(self) -> np.ndarray:
        """Of the search, which for a ratio is on the log scale."""
        return np.array([-1.0, 1.0]) * (FURTHEST if self.measure == "ratio" else 1.0)

    def _value_at(self, z: float) -> float:
        is_ratio, (low, high) = self.measure == "ratio", self._ends

        def excess(x: float) -> float:
            return float(np.arctan(self._z(np.exp(x) if is_ratio else x) - z))

        if excess(low) <= 0:
            return 0.0 if is_ratio else -1.0
        if excess(high) >= 0:
            return np.inf if is_ratio else 1.0
        root = scipy.optimize.brentq(excess, low, high, xtol=1e-13, maxiter=200)
        return float(np.exp(root) if is_ratio else root)


class MiettinenNurminen(Estimates):
    """Differences or ratios of proportions, whose intervals and tests are those of the score.

    `se` and `cov` are binomial, and only describe the estimates.

    Attributes:
        table: By arm: the `subjects`, their `events`, and the `share` with one.
        warnings: Those of the fit.

    Example:
        >>> frame = jc.simulate.equivalence_trial(100, periods=1).frame
        >>> data = jc.Panel(frame, arm="arm", control="standard", outcome="y > 50")
        >>> list(jc.ITT().fit(data).miettinen_nurminen(measure="ratio").conf_int().index)
        ['ratio']
    """

    def __init__(
        self,
        found: Responders,
        pairs: Sequence[Pair],
        meanings: Meanings,
        measure: Measure,
        warnings: tuple[JaxCausalWarning, ...],
    ) -> None:
        self.table, self.warnings = found.table, warnings
        self._found, self._pairs, self._measure = found, pairs, measure
        estimates = _estimates(found.counts, pairs, measure)
        labels, title = [x.label for x in pairs], f"Miettinen-Nurminen limits{found.words}"
        super().__init__(title, labels, *estimates, meanings=meanings)

    def contrast(self, fn: ContrastFunction) -> NoReturn:
        """Refuses, since the score test is of these comparisons alone."""
        raise SpecificationError(
            "A function of these estimates has no Miettinen-Nurminen limits. Call contrast() on "
            "the fit itself."
        )

    def subgroups(self, *arguments: object, **options: object) -> NoReturn:
        """Refuses, since the test of interaction needs the fit's own variances."""
        raise SpecificationError(
            "Call subgroups() on the fit itself. Each of the result's `fits` then has "
            "miettinen_nurminen()."
        )

    def _own_intervals(self) -> dict[str, Interval]:
        return {
            name: TwoProportionsInterval(value, self._found.counts.of(*pair[:2]), self._measure)
            for name, value, pair in zip(self._names, self._values, self._pairs, strict=True)
        }

    def _sections(self) -> dict[str, list[str]]:
        counts = [
            f"[{name}] {row['events']:,.0f} of {row['subjects']:,.0f} ({row['share']:.1%})"
            for name, row in self.table.iterrows()
        ]
        notes = [*self._found.notes, "Limits and p-values are the score test's, and do not use se."]
        if self._found.words:
            notes.append("The strata have the weights of Mantel and Haenszel.")
        warnings = list(map(str, self.warnings))
        return {**super()._sections(), "Data": counts, "Notes": notes, "Warnings": warnings}


def miettinen_nurminen(fit: Fit, strata: Strata, measure: Measure) -> MiettinenNurminen:
    one_of("measure", measure, ("difference", "ratio"))
    found = count_responders(fit, "miettinen_nurminen", strata)
    pairs = pairs_of(fit._analysis, fit._meanings, measure)
    for pair in pairs:
        counts = found.counts.of(*pair[:2])
        sides = " and ".join(map(repr, found.groups[list(pair[:2])]))
        if not counts.compared.any():
            raise IdentificationError(f"No stratum has subjects of both {sides}. Use fewer strata.")
        if measure == "ratio" and not counts.events[:, counts.compared].any():
            raise IdentificationError(
                f"Where {sides} can be compared, neither has any event, so their ratio could be "
                "anything. Use measure='difference'."
            )
    meanings = {
        str(x.label): x.meaning if measure == "ratio" else fit._meanings[str(x.label)]
        for x in pairs
    }
    return MiettinenNurminen(found, pairs, meanings, measure, fit.warnings)


def _estimates(
    counts: Counts, pairs: Sequence[Pair], measure: Measure
) -> tuple[np.ndarray, np.ndarray]:
    """With their covariance by the delta method. A ratio of 0 or infinity has none."""
    shares = two_proportions.shares(counts)
    values, slopes = np.zeros(len(pairs)), np.zeros((len(pairs), *shares.shape))
    for i, pair in enumerate(pairs):
        sides = list(pair[:2])
        weights = two_proportions.stratum_weights(counts.of(*sides))
        above, below = shares[sides] @ weights
        if measure == "difference":
            values[i], slopes[i, sides] = above - below, [weights, -weights]
        elif above and below:
            values[i] = above / below
            slopes[i, sides] = np.outer([1, -values[i]], weights / below)
        else:
            values[i], slopes[i] = np.inf if above else 0.0, np.nan
    variances = shares * (1 - shares) / counts.subjects.clip(1)
    return values, np.einsum("igs,jgs,gs->ij", slopes, slopes, variances)
