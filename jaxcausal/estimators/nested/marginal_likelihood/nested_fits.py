"""Counting a likelihood's parameters, and telling whether one model lies inside another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.estimators.nested.marginal_likelihood.factors import CovariateFactor
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import OutcomeLaw
from jaxcausal.models.design import Design


def parameter_names(part: Part) -> dict[str, tuple[str, ...]]:
    """The terms of each model, empty where a parameter is redundant."""
    designs = (part.model.outcome.design, *(factor.design for factor in part.model.factors))
    return {x.name: part.setup.account.terms.get(x.name) or x.shown_terms for x in designs}


def parameter_count(part: Part) -> int:
    named = sum(bool(term) for terms in parameter_names(part).values() for term in terms)
    return named + len(part.labels) - 1


def _spans(part: Part, columns: np.ndarray, basis: np.ndarray) -> bool:
    """Whether combinations of `basis` give every one of `columns`. Each has columns first."""
    columns, basis = (x.reshape(len(x), x[0].size if len(x) else 0) for x in (columns, basis))
    if not len(columns) or not len(basis):
        return not part.any(np.abs(columns) > 1e-6)
    total = part.total
    weights = np.linalg.lstsq(total(basis @ basis.T), total(basis @ columns.T), rcond=1e-12)[0]
    left = total(((columns - weights.T @ basis) ** 2).sum(axis=1))
    return bool((left <= 1e-10 * total(columns.size / len(columns))).all())


def _design_inside(small: Part, inner: Design, large: Part, outer: Design) -> bool:
    rows = large.problem.fetch(outer.rows)
    columns = small.problem.fetch(inner.columns, 1) * rows
    basis = large.problem.fetch(outer.columns, 1) * rows
    if outer.per_period:
        total = large.total
        columns = columns - rows * (total(columns.sum(1)) / outer.whitening.counts.clip(1))[:, None]
    elif inner.per_period:
        periods = np.eye(rows.shape[1])[:, None, :] * rows
        columns = np.concatenate([periods, columns])
    return _spans(large, columns, basis)


def _observed(part: Part) -> dict[str, Any]:
    """What the likelihood is a density of."""
    model, fetch = part.model, part.problem.fetch
    observed = {"outcome": fetch(model.y) * fetch(model.outcome.design.rows)[:, 0]}
    for factor in model.factors:
        rows = fetch(factor.design.rows)
        if isinstance(factor, CovariateFactor):
            law = factor.law
            values = rows * (float(law.origin) + float(law.unit) * fetch(law.response))
            observed[factor.design.name] = np.stack([rows, values])
        else:  # a period in which nobody leaves has probability 1, in or out of the rows
            observed[factor.design.name] = fetch(factor.staying.leaves)
    return observed


def _family(outcome: OutcomeLaw) -> type | str:
    return getattr(outcome, "kind", outcome.family)


def _obstacle(small: Part, large: Part) -> str | None:
    first, second = _observed(small), _observed(large)
    differs = first.keys() != second.keys() or not all(
        first[name].shape == second[name].shape
        and np.allclose(first[name], second[name], 1e-9, 1e-9 * np.abs(first[name]).max())
        for name in first
    )
    if small.any(differs):
        return "they are densities of different data, columns or rows"
    if _family(small.model.outcome) != _family(large.model.outcome):
        return "Y(d) has different distributions; compare them by aic"
    if not _design_inside(small, small.model.outcome.design, large, large.model.outcome.design):
        return "the larger outcome model lacks a term of the smaller"
    factors = {factor.design.name: factor for factor in large.model.factors}
    for inner in small.model.factors:
        name = inner.design.name
        outer = factors[name]
        if not _design_inside(small, inner.design, large, outer.design):
            return f"the larger {name} model lacks a term of the smaller"
        if isinstance(inner, CovariateFactor):
            if inner.law.family != outer.law.family or inner.groups > outer.groups:
                return f"the {name} models have different families or periods"
        elif inner.estimated > outer.estimated:
            return "only the smaller one estimates alpha3"
        elif not outer.estimated:
            values = [np.trim_zeros(p.settings.get(inner.name, [])) for p in (small, large)]
            if not np.array_equal(*values):
                return f"they fix {inner.name} at different values"
    if small.model.exposure is not None and large.model.exposure is not None:
        exposures = (
            p.problem.fetch(p.model.exposure).T / float(p.model.spread) for p in (small, large)
        )
        inside = _spans(large, *exposures)
    else:
        effects = [{x.term for x in p.labels if x.name == "psi"} for p in (small, large)]
        inside = effects[0] <= effects[1]
    return None if inside else "the larger blip lacks a term of the smaller"


def obstacle(smaller: Sequence[Part], larger: Sequence[Part]) -> str | None:
    """Why the first fit is not a special case of the second, if it is not."""
    if [part.arm for part in smaller] != [part.arm for part in larger]:
        return "they have different arms"
    return next(filter(None, map(_obstacle, smaller, larger)), None)
