"""What a protocol asks for, and its tables: multiplicity, tests of the arms, subgroups, power."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.reports.readings import Derived
from jaxcausal.results.decisions.subgroups.subgroups import Subgroups
from jaxcausal.results.endpoints.logrank import LogRank
from jaxcausal.results.endpoints.mantel_haenszel import MantelHaenszel
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.meanings import Meaning, Meanings
from jaxcausal.simulate.power.power_curve import PowerCurve

ArmTest: TypeAlias = LogRank | MantelHaenszel


class Family(NamedTuple):
    """Comparisons that share one chance of a false rejection."""

    table: pd.DataFrame
    meanings: Meanings
    result: Estimates

    @classmethod
    def of(cls, derived: Derived, **options: Any) -> Family:
        """The `options` are those of `multiplicity`."""
        title, result = derived
        found = result.multiplicity(**options)
        margin, about = options.get("non_inferiority"), found.attrs
        meanings = {name: result._meanings[name] for name in found.index}
        nulls = [x.null for x in meanings.values()]
        plain = [result._p_value(name) for name in meanings]
        if margin is not None:
            tests = [
                result.non_inferiority(margin, x, better=options.get("better")) for x in meanings
            ]
            nulls, plain = [x.threshold for x in tests], [x.p_value for x in tests]
        table = found.rename_axis(columns=None).reset_index()
        table.insert(0, "method", about["method"])
        table.insert(0, "result", title)
        table = table.assign(
            p_unadjusted=plain,
            rejected=table["p_value"] < about["alpha"],
            harm=[_shows_harm(x, found.at[name, "estimate"]) for name, x in meanings.items()],
            null=nulls,
            sides=2 if margin is None else 1,
            alpha=about["alpha"],
            level=options["level"],
            intervals=about["intervals"],
        )
        return cls(table, meanings, result)


def _shows_harm(meaning: Meaning, estimate: float) -> bool:
    """Whether it lies on the worse side of no effect, where the data say which that is."""
    is_known = meaning.better is not None and not meaning.control_in_doubt
    return is_known and bool(
        (estimate - meaning.null) * (1 if meaning.better == "lower" else -1) > 0
    )


class SubgroupFinding(NamedTuple):
    """The subgroups of the result with this `title`."""

    title: str
    subgroups: Subgroups

    def tables(self, analysis: int) -> Iterator[tuple[str, pd.DataFrame]]:
        found = self.subgroups
        table = found.table.assign(level=found.table["level"].map(show), coverage=found.level)
        yield "subgroups", _led_by(table, analysis=analysis, result=self.title)
        counts = found.counts.assign(**{x: found.counts[x].map(show) for x in ("level", "arm")})
        yield "subgroup_counts", _led_by(counts, analysis=analysis)
        notes = [(kind, x) for kind, lines in found._display()[2].items() for x in lines]
        yield (
            "subgroup_notes",
            _led_by(pd.DataFrame(notes, columns=["kind", "note"]), analysis=analysis),
        )


class PowerFinding(NamedTuple):
    curve: PowerCurve
    decision: list[str]  # in sentences

    def sections(self) -> dict[str, list[str]]:
        """Its warnings are left to the report's messages."""
        own = self.curve._sections()
        return {"Decision": self.decision} | {x: own[x] for x in ("Studies", "Sample size")}


def tables(
    families: Sequence[Family], tests: Sequence[ArmTest], subgroups: Sequence[SubgroupFinding]
) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each analysis of a kind has a number, since an estimator may have several."""
    for number, family in enumerate(families, 1):
        yield "multiplicity", _led_by(family.table, analysis=number)
    for test in tests:
        yield "tests", _led_by(_statistics(test), test=test.name)
        counts = test.table.rename(columns={"observed": "events"}).reset_index()
        yield (
            "test_counts",
            _led_by(counts[["group", "subjects", "events", "expected"]], test=test.name),
        )
    for number, found in enumerate(subgroups, 1):
        yield from found.tables(number)


def _led_by(table: pd.DataFrame, **first: object) -> pd.DataFrame:
    return table.assign(**first)[[*first, *table.columns]]


def _statistics(test: ArmTest) -> pd.DataFrame:
    """A row with no `parameter` for all the groups together, and then one for each pair."""
    overall = {"parameter": "", "statistic": test.statistic, "df": float(test.df)}
    overall |= {"denominator_df": test.denominator_df, "p_value": test.p_value}
    pairs = test.pairwise if isinstance(test, LogRank) else test.odds_ratio
    if isinstance(test, MantelHaenszel):
        overall["level"] = test.level
    rows = [overall | {"notes": " ".join(test.notes)}, *pairs.reset_index().to_dict("records")]
    columns = [*overall, *(x for x in pairs.columns if x not in overall), "notes"]
    return pd.DataFrame(rows, columns=columns).fillna({"notes": ""})
