"""The Cochran-Mantel-Haenszel test, with the common odds ratio."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.errors import IdentificationError
from jaxcausal.keywords import Strata
from jaxcausal.models.contingency import Counts
from jaxcausal.results.endpoints.responders import count_responders
from jaxcausal.results.endpoints.tabled_test import TabledTest
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_level, critical, tail
from jaxcausal.results.meanings import controls
from jaxcausal.results.over_time.ratios import pairs_of

ROOM = 5  # by Mantel and Fleiss's criterion, how far a count must be free to move each way
SPARSE = (
    "The counts are too few for the chi-squared law to be close, by the criterion of Mantel and "
    "Fleiss, so the p-value is rough."
)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MantelHaenszel(TabledTest):
    """The test that, within strata, the response is unrelated to the arm.

    Attributes:
        statistic, df, p_value: Of the chi-squared test of all arms, with no continuity correction.
        table: By arm: `subjects`, `events`, their `share`, and the events `expected` by chance.
        odds_ratio: For each arm against the control, by label: the common odds ratio's `estimate`,
            `lower` and `upper`, and the `z` and two-sided `p_value` of the test of those two arms.
        level: Of those limits.

    Example:
        >>> frame = jc.simulate.equivalence_trial(100, periods=1).frame
        >>> data = jc.Panel(frame, arm="arm", control="standard", outcome="y > 50")
        >>> jc.ITT().fit(data).mantel_haenszel().df
        1
    """

    odds_ratio: pd.DataFrame
    level: float

    def _comparisons(self) -> list[str]:
        lines = []
        for name, row in self.odds_ratio.iterrows():
            limits = f"{100 * self.level:g}% interval {row['lower']:.4g} to {row['upper']:.4g}"
            limits = "no interval, since a count is 0" if np.isnan(row["lower"]) else limits
            found = f"= {row['estimate']:.4g} ({limits}), p = {row['p_value']:.3g}"
            unknown = "is unknown, since no stratum has both arms and both outcomes"
            lines.append(f"The common {name} {unknown if np.isnan(row['estimate']) else found}.")
        return lines


def mantel_haenszel(fit: Fit, strata: Strata, level: float) -> MantelHaenszel:
    found, reach = count_responders(fit, "mantel_haenszel", strata), critical(checked_level(level))
    statistic, df = found.counts.chi_squared()
    if not df:
        raise IdentificationError(
            f"There is nothing to test{found.words}: wherever two arms can be compared, everyone "
            "has the same outcome. miettinen_nurminen() gives limits for the difference."
        )
    pairs, rows = pairs_of(fit._analysis, fit._meanings, "odds_ratio"), {}
    for pair in pairs:
        counts = found.counts.of(pair.above, pair.below)
        (ratio, variance), z = counts.common_odds_ratio(), counts.z()
        lower, upper = ratio * np.exp(np.array([-1, 1]) * reach * np.sqrt(variance))
        rows[str(pair.label)] = ratio, lower, upper, z, 2 * float(tail(abs(z)))
    columns = ["estimate", "lower", "upper", "z", "p_value"]
    return MantelHaenszel(
        f"Cochran-Mantel-Haenszel test{found.words}",
        statistic,
        df,
        table=found.table.assign(expected=found.counts.expected),
        odds_ratio=pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter"),
        level=level,
        notes=(*found.notes, *[SPARSE] * _is_sparse(found.counts)),
        _controls=tuple(controls({str(pair.label): pair.meaning for pair in pairs})),
        _warnings=tuple(map(str, fit.warnings)),
    )


def _is_sparse(counts: Counts) -> bool:
    """Whether some group's expected events lie near the fewest or the most that it could have."""
    events, others = counts.events.sum(axis=0), counts.subjects.sum(axis=0) - counts.subjects
    fewest, most = (events - others).clip(0), np.minimum(events, counts.subjects)
    room = np.minimum(counts.expected - fewest.sum(axis=1), most.sum(axis=1) - counts.expected)
    return bool(room.min() < ROOM)
