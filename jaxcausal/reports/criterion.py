"""The margin that a report tests: of equivalence, or of non-inferiority."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxcausal.errors import SpecificationError, nearest, one_of
from jaxcausal.keywords import Better, Margin
from jaxcausal.reports.readings import Reading
from jaxcausal.results.comparison.comparison import row_of
from jaxcausal.results.equivalence import Rule, margins, one_limit, size
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.meanings import Meaning

VERDICTS = ("equivalent", "non_inferior")
OF_EQUIVALENCE = ("equivalent", "p_value")
OF_NON_INFERIORITY = ("non_inferior", "p_non_inferior")


class Verdict(NamedTuple):
    """What a margin decides about one estimator's result."""

    row: dict[str, Any]  # of the report's table, in which a verdict that cannot be given is blank
    rule: Rule
    result: Estimates


@dataclasses.dataclass(frozen=True)
class Criterion:
    """The arguments of `Fit.equivalence`, and the span of time of the result that it tests."""

    margin: Margin
    parameter: str = "difference"
    alpha: float | None = None
    better: Better | None = None  # by default, as each fit's data state it
    span: Reading = dataclasses.field(default_factory=Reading)

    table: ClassVar[str] = "equivalence"  # its name in a plan, and among the results
    columns: ClassVar[tuple[str, ...]] = (*OF_EQUIVALENCE, *OF_NON_INFERIORITY)

    def __post_init__(self) -> None:
        if isinstance(self.margin, bool):
            raise SpecificationError(
                f"margin={self.margin!r} must be a number, or a pair of limits."
            )
        margins(self.margin)
        size(self.alpha, self.margin)
        one_of("better", self.better or "higher", ("higher", "lower"))

    def rule(self, meaning: Meaning) -> Rule:
        """What the margin decides for a result in which the parameter has this meaning."""
        return Rule.of(self.parameter, meaning, self.margin, self.alpha, self.better)

    def keywords(self, meaning: Meaning) -> dict[str, Any]:
        """The same, as a tipping point, its plot and `robustness` take it."""
        rule = self.rule(meaning)
        return {"margin": rule.margin, "alpha": rule.alpha, "better": self.better}

    def verdict(self, result: Estimates, title: str = "") -> Verdict:
        """The one-sided tests; for bounds, the same verdicts read off their interval."""
        name = self.parameter
        rule = self.rule({**result._meanings, **result._reported}[name])
        is_bounded = name in result._bounded
        level = 1 - rule.alpha * (1 if is_bounded else 2)  # either bound may take all of alpha
        found = _of_bounds(result, name, rule) if is_bounded else self._tested(result, rule)
        row: dict[str, Any] = {"result": title, "parameter": name}
        for key in ("estimate", "lower", "upper", *self.columns):
            row[key] = found.get(key, None if key in VERDICTS else np.nan)
        row |= {"level": level, "margin_lower": rule.margin[0], "margin_upper": rule.margin[1]}
        row |= {"alpha": rule.alpha, "better": rule.better}
        return Verdict(row | self._remarks(rule), rule, result)

    def _tested(self, result: Estimates, rule: Rule) -> dict[str, Any]:
        test = result.equivalence(rule.margin, self.parameter, alpha=self.alpha, better=self.better)
        keys = ["estimate", "lower", "upper"]
        keys += OF_EQUIVALENCE if rule.two_sided else ()
        keys += OF_NON_INFERIORITY if rule.better else ()
        return {key: getattr(test, key) for key in keys}

    def _remarks(self, rule: Rule) -> dict[str, Any]:
        """The last columns of a verdict's row."""
        return {"alpha_non_inferior": rule.alpha_non_inferior, "remark": rule.lacking}

    def require_among(self, labels: Sequence[str]) -> None:
        if self.parameter not in labels:
            raise SpecificationError(
                f"The margin is for {self.parameter!r}, which no estimator gives. Name the "
                f"parameter that it is for. {nearest(self.parameter, labels)}"
            )


@dataclasses.dataclass(frozen=True)
class NonInferiorityCriterion(Criterion):
    """The arguments of `Fit.non_inferiority`, in which the margin is a distance from no effect."""

    margin: float

    table = "non_inferiority"
    columns = OF_NON_INFERIORITY

    def __post_init__(self) -> None:
        is_number = isinstance(self.margin, numbers.Real) and not isinstance(self.margin, bool)
        if not (is_number and self.margin > 0):
            raise SpecificationError(
                f"margin={self.margin!r} must be one positive number: the most harm that is "
                "acceptable."
            )
        super().__post_init__()

    def rule(self, meaning: Meaning) -> Rule:
        limits = one_limit(self.parameter, meaning, self.margin, self.better)
        return Rule.of(self.parameter, meaning, limits, self.alpha, self.better)

    def _remarks(self, rule: Rule) -> dict[str, Any]:
        return {}


CRITERIA = {kind.table: kind for kind in (Criterion, NonInferiorityCriterion)}


def _of_bounds(result: Estimates, name: str, rule: Rule) -> dict[str, Any]:
    (low, high), found = rule.margin, row_of(result, name, 1 - rule.alpha)
    if rule.two_sided:
        found["equivalent"] = bool(low < found["lower"] and found["upper"] < high)
    if rule.better is not None:
        ends = row_of(result, name, 1 - rule.alpha_non_inferior)
        inside = ends["lower"] > low if rule.better == "higher" else ends["upper"] < high
        found["non_inferior"] = bool(inside)
    return found
