"""Whom the estimates are for, in words, if that is not simply everyone."""

from __future__ import annotations

from jaxcausal.engine.resampling import effective_number
from jaxcausal.processes.weights.population import POPULATION, population_of
from jaxcausal.results.state import FitState

TRUNCATED = (
    "Truncating the weights does not change the population: it accepts some bias for a smaller "
    "variance."
)


def truncates_last(state: FitState) -> bool:
    """Whether it is an estimator of a regime that caps the product of all its weights."""
    return None not in (state.task.keyword("population"), state.task.keyword("truncate"))


def population(state: FitState) -> str | None:
    """None unless the estimator has a subgroup or a tilt, or truncates in place of one."""
    part, keyword, truncates = state.analysis.parts[0], state.task.keyword, truncates_last(state)
    whom = "subjects" if keyword("among") is None else f"subjects with {keyword('among')}"
    if POPULATION not in part.solution.notes:
        if truncates:
            return f"Population: all {whom}. {TRUNCATED}"
        return None if keyword("among") is None else f"Population: the {whom}."
    sampling = state.analysis.subjects.weights[part.members]
    counted, inside = part.everyone(population_of(part)) * sampling, sampling > 0
    if part.setup.checks.subgroup is not None:
        inside &= part.everyone(part.setup.checks.subgroup)
    number = f"{inside.sum():,} {whom}"
    if trim := keyword("trim"):
        number = (
            f"{(counted > 0).sum():,} of the {number}, whose fitted propensities at entry are all "
            f"from {trim:g} to {1 - trim:g}"
        )
    if keyword("population") == "overlap":
        text = (
            f"Population: the overlap population of {'' if trim else 'the '}{number}. Each counts "
            "by how far they might have had any treatment at entry, which makes an effective "
            f"number of {float(effective_number(counted)):,.0f}."
        )
    else:
        text = f"Population: trimmed to {number}. The models are fitted before trimming."
    return f"{text} {TRUNCATED}" if truncates else text
