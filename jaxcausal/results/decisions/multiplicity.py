"""Several comparisons, with one chance of any false rejection among them all."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.errors import IdentificationWarning, SpecificationError, warn
from jaxcausal.keywords import Better
from jaxcausal.results import meanings
from jaxcausal.results.decisions.largest_statistic import LargestStatistic
from jaxcausal.results.decisions.spread import correlation, effective_error
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.meanings import Meaning, Meanings

Procedure: TypeAlias = Literal["dunnett", "holm", "fixed_sequence"]


class SingleTest(NamedTuple):
    """One parameter's own test. `better` is the side of a one-sided test, and otherwise None."""

    name: str
    meaning: Meaning
    interval: Interval
    df: float
    p_value: float
    better: Better | None = None


class FamilyTests(NamedTuple):
    p_values: np.ndarray
    levels: np.ndarray  # at which each parameter's own interval is read
    intervals: str  # says what kind those are


def family(known: Meanings, parameters: str | Sequence[str] | None) -> tuple[list[str], bool]:
    """The labels to test, and whether the user has put them in an order."""
    if parameters is None:
        names, is_ordered = _every_comparison(known), False
    else:
        given = [parameters] if isinstance(parameters, str) else list(parameters)
        each = [meanings.named_by(known, x) or [meanings.known_parameter(known, x)] for x in given]
        names = [name for own in each for name in own]
        is_ordered = len(names) == len(given) and not isinstance(parameters, set | frozenset)
    if not names or len(set(names)) < len(names):
        raise SpecificationError(f"parameters={parameters!r} must name each comparison once.")
    for name in names:
        if known[name].role == "outcome" or np.isnan(known[name].null):
            raise SpecificationError(
                f"{name} has no value that stands for no effect, so there is nothing to test. Name "
                "differences or ratios, which contrast() can make."
            )
    if len({known[x].compares for x in names if known[x].control_in_doubt}) > 1:
        raise SpecificationError(
            "Which arms are compared depends on which is the control. Give the data control=."
        )
    return names, is_ordered or len(names) == 1


def _every_comparison(known: Meanings) -> list[str]:
    names = meanings.effects(known) or [name for name, own in known.items() if own.has_null]
    if not names or len({known[name].subtrahend for name in names}) > 1:
        raise SpecificationError(
            "It is not clear which comparisons make up the family. List them, as parameters=, "
            f"from: {', '.join(names or known)}."
        )
    return names


def dunnett(tests: Sequence[SingleTest], covariance: np.ndarray, alpha: float) -> FamilyTests:
    """Each p-value and interval is adjusted with its own degrees of freedom."""
    errors = [
        effective_error(x.interval, se, x.df, is_ratio=x.meaning.scale == "log")
        for x, se in zip(tests, np.sqrt(np.abs(np.diag(covariance))), strict=True)
    ]
    signs = np.array([-1 if x.better == "lower" else 1 for x in tests])
    joint = correlation(covariance, np.array(errors)) * np.outer(signs, signs)
    two_sided = tests[0].better is None
    law, tails = LargestStatistic(joint, two_sided=two_sided), 1 if two_sided else 2
    levels = {df: 1 - tails * law.unadjusted(alpha, df) for df in {x.df for x in tests}}
    p_values = [law.adjusted(x.p_value, x.df) for x in tests]
    return FamilyTests(np.array(p_values), np.array([levels[x.df] for x in tests]), "simultaneous")


def holm(p_values: np.ndarray, level: float) -> FamilyTests:
    """The intervals are those of its first step, so a later step may reject what they hold."""
    order, count = np.argsort(p_values), len(p_values)
    adjusted = np.empty(count)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(count, 0, -1))
    return FamilyTests(
        adjusted.clip(max=1.0), np.full(count, 1 - (1 - level) / count), "Bonferroni"
    )


def fixed_sequence(p_values: np.ndarray, level: float) -> FamilyTests:
    """Each hypothesis is rejected only if all before it are."""
    return FamilyTests(np.maximum.accumulate(p_values), np.full(len(p_values), level), "nominal")


def any_sequence(tests: Sequence[SingleTest], level: float, alpha: float) -> FamilyTests:
    """What holds whatever the order is: each hypothesis is treated as the last."""
    p_values = np.array([x.p_value for x in tests])
    if p_values.min() < alpha <= p_values.max():
        warn(
            IdentificationWarning(
                "Which hypotheses a fixed sequence rejects depends here on its order, and none was "
                "given. Each p-value is the largest that any order gives. For those of the "
                f"protocol, list {', '.join(x.name for x in tests)} in its order, as parameters=."
            )
        )
    return fixed_sequence(np.full(len(tests), p_values.max()), level)


def table(
    method: Procedure,
    tests: Sequence[SingleTest],
    covariance: np.ndarray | None,
    level: float,
    *,
    is_ordered: bool,
) -> pd.DataFrame:
    """The result of `multiplicity`. Its corner says what the p-values and the intervals are."""
    one_sided, p_values = tests[0].better is not None, np.array([x.p_value for x in tests])
    alpha, remarks = round((1 - level) / (1 + one_sided), 15), ["one-sided"] * one_sided
    if method == "dunnett":
        if covariance is None:
            raise SpecificationError(
                "Dunnett's test needs a covariance, which this fit of a step function lacks. Use "
                "'holm'."
            )
        found = dunnett(tests, covariance, alpha)
    elif method == "holm":
        found = holm(p_values, level)
    elif is_ordered:
        found = fixed_sequence(p_values, level)
    else:
        found, remarks = any_sequence(tests, level, alpha), [*remarks, "any order"]
    rows = [
        (float(test.interval.estimate), *test.interval.limits(own), p_value)
        for test, own, p_value in zip(tests, found.levels, found.p_values, strict=True)
    ]
    corner = "; ".join([*remarks, f"{found.intervals} limits"])
    result = pd.DataFrame(
        rows,
        pd.Index([x.name for x in tests], name="parameter"),
        pd.Index(["estimate", "lower", "upper", "p_value"], name=corner),
    )
    result.attrs = {"method": method, "alpha": alpha, "intervals": found.intervals}
    return result
