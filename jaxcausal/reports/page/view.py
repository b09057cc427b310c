"""What the templates of the page read: the rows of the tables, and the words for them."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Mapping
from typing import Any

from jaxcausal.reports import baseline, observed_table, over_time, sentences, weights
from jaxcausal.reports.conclusion import PROCEDURES
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.estimand import ATTRIBUTES
from jaxcausal.reports.estimate import Estimate
from jaxcausal.reports.findings import first_fit
from jaxcausal.reports.robustness import grids_of, statements_of
from jaxcausal.reports.saved import FORMAT, Results
from jaxcausal.reports.vocabulary import QUANTITIES
from jaxcausal.results.comparison.comparison import labels
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import main_parameters
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.wording import capitalised

Row = dict[str, Any]
ELSEWHERE = ("Estimand", "The posterior concerns")  # sections that the appendix leaves out


class View:
    attributes, procedures, format = ATTRIBUTES, PROCEDURES, FORMAT

    def __init__(self, contents: Contents, results: Results) -> None:
        self._contents, self._findings = contents, {x.name: x for x in contents.findings}
        self._records = {name: x.to_dict("records") for name, x in results.tables.items()}
        self.results, self.words, self.primary = results, contents.words, results.primary
        self.level, self.source = f"{100 * results.level:g}%", results.provenance["data"]
        # The analyses, with the primary one first.
        self.names = sorted(results.estimators, key=lambda name: name != self.primary)
        self.others = [name for name in self.names if name != self.primary]
        control = self.source.get("roles", {}).get("control")
        self.subjects = sorted(self.rows("subjects"), key=lambda row: row["arm"] != control)
        self.verdicts = self.rows("equivalence") or self.rows("non_inferiority")
        self.verdicts.sort(key=lambda row: row["estimator"] != self.primary)
        self.simulated = "truth" in results["estimates"]
        self.recurs = "with_events" in results.tables.get("subjects", ())
        self.has_no_protocol = contents.has_no_protocol
        self.dropout_reason = contents.dropout_reason
        self.baseline, self.weights = baseline.shown(results), weights.extremes(results)
        self.statements = {k: list(statements_of(contents, x)) for k, x in self._findings.items()}
        self.grids = {k: list(grids_of(contents, x)) for k, x in self._findings.items()}

    def rows(self, table: str, **keys: Any) -> list[Row]:
        found = self._records.get(table, [])
        return [row for row in found if all(row[key] == x for key, x in keys.items())]

    def analyses(self, table: str, estimator: str, key: str = "analysis") -> list[list[Row]]:
        """An estimator's rows of a table, grouped by this key."""
        groups = itertools.groupby(self.rows(table, estimator=estimator), operator.itemgetter(key))
        return [list(group) for _, group in groups]

    def flagged(self, estimator: str, parameter: str = "") -> bool:
        """Whether it has messages. A headline need not take on those about the fit's own risks."""
        messages = {row["message"] for row in self.rows("messages", estimator=estimator)}
        finding = self._findings[estimator]
        result = finding.result(parameter)
        if finding.fit is not None and isinstance(result, Fit | Pooled):
            messages -= set(map(str, finding.fit.warnings)) - set(map(str, result.warnings))
        return bool(messages)

    # The participants

    def flow_stages(self) -> list[dict[str, str]]:
        """For each box of the flow chart, the words that follow each count in it."""
        words, is_measured = self.words, "outcome" in self.words.roles
        on_protocol = "were never treated" if self.has_no_protocol else "never left the protocol"
        is_timed = is_measured and "time" in words.roles and not words.is_continuous
        last = self.rows("adherence")[-1]["time"]
        at_end = f" at {words.moment(last)}" if is_timed else ""
        lost = f"have no outcome{at_end}" if is_measured else "left follow-up early"
        course = {
            "left_protocol": "were ever treated" if self.has_no_protocol else "left the protocol",
            "ever_treated": "were ever treated",
            "change_treatment": "changed treatment",
            "lost": lost,
            "censored": "were censored before the last period",
            "competing_events": "had a competing event",
        }
        endings = {
            "with_events": "had an event",
            "events": "had the event",
            "with_outcome": f"have an outcome{at_end}",
            "completed_on_protocol": f"have an outcome and {on_protocol}",
        }
        if len(self.subjects) > 1:  # in a trial, what counts is who left their own treatment
            del course["ever_treated"]
        return [course, endings]

    def reasons(self) -> list[observed_table.ReasonGroup]:
        sizes = {row["arm"]: row["subjects"] for row in self.subjects}
        return observed_table.reasons(self._contents, self.results["dropout_reasons"], sizes)

    def observed(self) -> list[observed_table.ObservedTable]:
        return observed_table.outcomes(self._contents, self.results["observed"])

    # The estimates

    def estimate(self, estimator: str, parameter: str) -> Estimate:
        return self._contents.estimate(self._findings[estimator], parameter)

    def called(self, estimator: str, parameter: str) -> str:
        """The words for a label of any of the estimator's results. A coefficient has none."""
        finding = self._findings[estimator]
        others = [x.result for x in finding.families] + [x.result for x in finding.readings]
        for result in (x for x in (*finding.results, *others) if parameter in labels(x)):
            estimate = self._contents.estimate(finding, parameter, result)
            is_word = estimate.label.name in QUANTITIES and estimate.called != parameter
            return capitalised(estimate.called) if is_word else estimate.called
        return parameter

    def headline(self, estimator: str) -> list[Row]:
        """The rows of the estimates that an analysis is to be judged by."""
        names = self._contents.headline(self._findings[estimator])
        return [self.rows("estimates", estimator=estimator, parameter=x)[0] for x in names]

    def main_rows(self, estimator: str) -> list[Row]:
        """Those, after the estimates that they compare, and then the fit's own effects."""
        finding = self._findings[estimator]
        pairs = [self.estimate(estimator, x["parameter"]).sides for x in self.headline(estimator)]
        names = [str(pair[side]) for side in (0, 1) for pair in pairs if pair is not None]
        names += [row["parameter"] for row in self.headline(estimator)]
        names += main_parameters(finding.fit._reported) if finding.fit and finding.main else []
        each = (
            self.rows("estimates", estimator=estimator, parameter=x) for x in dict.fromkeys(names)
        )
        return list(itertools.chain(*each))

    def details(self, estimator: str) -> list[Row]:
        """The rows of a fit's own effects, where a derived result is its headline."""
        shown = [row["parameter"] for row in self.headline(estimator)]
        rest = (row for row in self.main_rows(estimator) if row["parameter"] not in shown)
        return [row for row in rest if self.is_tested(row)]

    def further_rows(self, estimator: str) -> list[Row]:
        """Those of its derived results, less the headlines, which have been shown."""
        finding = self._findings[estimator]
        shown = {row["parameter"] for row in self.main_rows(estimator)}
        whole = [x for x in finding.headlines if shown.issuperset(x._names)]
        alone = {x.title for x in finding.readings if x.result in whole}
        alone -= {x.title for x in finding.readings if x.result not in whole}
        return [x for x in self.rows("over_time", estimator=estimator) if x["result"] not in alone]

    def curve_of(self, parameter: str) -> str:
        """The arm or the regime that a curve is of."""
        inside = parameter.partition("[")[2][:-1] or parameter
        return self.words.the_arm(inside) if inside in (x["arm"] for x in self.subjects) else inside

    def is_tested(self, row: Row) -> bool:
        return self.estimate(row["estimator"], row["parameter"]).meaning.has_null

    def in_words(self, row: Row) -> str:
        estimate = self.estimate(row["estimator"], row["parameter"])
        return sentences.in_words(estimate, row, self.results.level)

    def when(self, row: Row) -> str:
        """When an estimate is read and what it is conditional on, as in "by 3 years"."""
        estimate = self.estimate(row["estimator"], row["parameter"])
        return (estimate.when + estimate.given).lstrip(", ")

    def measured_in(self, row: Row) -> str:
        """What a difference is of, if that of another analysis has other units."""
        if not self._contents.mixes_units(row["parameter"]):
            return ""
        topic = sentences.subject(self.estimate(row["estimator"], row["parameter"]))
        return "" if topic is None else f"in t{topic[1:]}"

    def by_time(self, estimator: str) -> over_time.VisitTable | None:
        if (fit := self._findings[estimator].fit) is None:
            return None
        curve = self.rows("curves", estimator=estimator)
        return over_time.by_visit(first_fit(fit), curve, self.words)

    def strategy(self, estimator: str) -> str:
        """For intercurrent events, in a word or two."""
        fit = self._findings[estimator].fit
        name = "" if fit is None else (first_fit(fit).estimand or "").partition(":")[0]
        return name if name in ("Hypothetical", "Treatment policy") else "Other" * bool(name)

    def crossings(self, estimator: str, analysis: int) -> list[Row]:
        """The tipping points of each line of the grid, from the least bias outwards."""
        found = [x for x in self.rows("tipping_points", estimator=estimator) if x["limit"]]
        found = [x for x in found if x["analysis"] == analysis]
        neutral = (
            self._findings[estimator].curves[analysis - 1].tipping[0]._neutral if found else {}
        )
        lines = [x["given"] for x in found]
        return sorted(
            found, key=lambda x: (lines.index(x["given"]), abs(x["value"] - neutral[x["along"]]))
        )

    def robustness_openings(self, estimator: str) -> list[str]:
        """What there is to say of a robustness statement that varies no assumption."""
        robustness = self._findings[estimator].robustness
        return [] if robustness is None or self.statements[estimator] else robustness._paragraphs()

    # The appendix

    def section_titles(self) -> list[str]:
        each = (self.results.estimators[name]["sections"] for name in self.names)
        return [x for x in dict.fromkeys(itertools.chain(*each)) if x not in ELSEWHERE]

    def said_once(self, title: str) -> list[tuple[str, list[str]]]:
        """Each line under a title once, with the analyses that it holds for. Shared ones lead."""
        holders: dict[str, list[str]] = {}
        for name in self.names:
            for line in dict.fromkeys(self.results.estimators[name]["sections"].get(title, ())):
                holders.setdefault(line, []).append(name)
        groups: dict[tuple[str, ...], list[str]] = {}
        for line, names in holders.items():
            groups.setdefault(tuple(names), []).append(line)
        count = len(self._contents.fits)
        ordered = sorted(groups.items(), key=lambda item: len(item[0]) < count)
        return [
            ("All analyses" if 1 < len(x) == count else "; ".join(x), own) for x, own in ordered
        ]

    def terms(self, texts: Iterable[str]) -> Mapping[str, str]:
        """The meaning of each of our own terms that occurs in the texts."""
        has_event = "event" in self.source.get("roles", ())
        return sentences.terms(texts, has_event=has_event, has_count=self.recurs)

    def glossary(self) -> dict[str, str]:
        texts = [x for grids in self.grids.values() for grid in grids for x in grid.ranges]
        texts += [row["name"] for row in self.rows("robustness") if isinstance(row["name"], str)]
        for estimator in self.results.estimators.values():
            texts += [*estimator["priors"], *itertools.chain(*estimator["sections"].values())]
        tables = ("estimates", "over_time", "multiplicity", "subgroups")
        found = (row["parameter"] for table in tables for row in self.rows(table))
        return {**sentences.symbols(found), **self.terms(texts)}
