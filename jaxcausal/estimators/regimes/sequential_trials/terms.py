"""From the formula of the hazard to a `TrialDesign`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.parser.types import Term

from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.sequential_trials.design import TrialDesign
from jaxcausal.estimators.regimes.sequential_trials.order import Order
from jaxcausal.estimators.regimes.sequential_trials.trials import FOLLOWUP, Trials
from jaxcausal.formulas.encoder import most_bytes
from jaxcausal.formulas.expression import PLACEHOLDER, Column, Expression
from jaxcausal.formulas.syntax import Formula
from jaxcausal.models.whitening import Whitening

INTERCEPT = "Intercept"


class _Encoded(NamedTuple):
    """One column of one factor of the formula."""

    name: str
    on_clock: bool
    values: np.ndarray  # trials by times if `on_clock`, and otherwise arms by entries


@dataclasses.dataclass(frozen=True)
class HazardTerms:
    design: TrialDesign
    constant: np.ndarray  # the coefficients that predict 1
    names: tuple[str, ...]  # "" for a term that the data do not determine
    undetermined: np.ndarray  # arms by times: a term that the prediction needs and lacks, or ""


def hazard_terms(trials: Trials, formula: Formula, population: np.ndarray) -> HazardTerms:
    cohort, entries = trials.cohort, trials.entries
    products = list(_products(trials, formula))
    names = [":".join(x.name for x in product) or INTERCEPT for product in products]
    at_entry, source, on_clock = _separated(trials, products, formula)

    # Both arms' columns get one orthonormal basis, in which `mixing` gives each of them back.
    both = at_entry.reshape(len(at_entry), -1)
    basis = cohort.whitening(both, centre=np.arange(len(both)) > 0)
    columns = basis.apply(both)
    columns = columns if basis.kept.all() else columns[basis.kept]
    mixing = cohort.total(columns @ both.T) / basis.counts[0]
    loadings = mixing[:, source] * on_clock[:, :, None, :]
    columns = columns.reshape(len(columns), 2, -1)

    subject, trial = trials.places
    group, lengths = np.minimum(trial, len(on_clock) - 1), trials.lengths[entries]
    own = np.where(trials.treated[entries], at_entry[:, 1], at_entry[:, 0])
    factors = _triangles(own, group, lengths, on_clock.shape[:2])
    factors *= np.sqrt(cohort.total(factors[..., 0].size) / cohort.total(lengths.sum()))
    rows = (factors[..., source] * on_clock[:, :, None, :]).reshape(-1, len(source)).T
    whitening = cohort.whitening(rows, centre=np.zeros(len(rows), bool))
    transform = whitening.transform
    ones = factors[..., 0].ravel()

    dense = np.zeros((len(trials.starts), 2, len(columns), len(entries)))
    order = Order.of(trials)
    cells = trial * dense[0].size + order.place(subject)
    for j, arm in np.ndindex(columns.shape[:2]):
        dense.ravel()[(arm * len(columns) + j) * len(entries) :][cells] = columns[j, arm]
    design = TrialDesign(
        columns=dense,
        order=order,
        loadings=loadings @ transform,
        treated=trials.by_trial(trials.treated),
        transform=transform,
    )
    chosen, lacking = population[entries], np.full((2, len(trials.times)), -1)
    for arm in () if whitening.kept.all() else (0, 1):
        once = np.ones(chosen.sum(), int)
        spans = _triangles(at_entry[:, arm, chosen], group[chosen], once, (len(on_clock), 1))
        spans /= np.sqrt(cohort.count(chosen))
        lacking[arm] = _lacking(trials, whitening, spans[..., source] * on_clock[:, :, None, :])
    shown = tuple(name if kept else "" for name, kept in zip(names, whitening.kept, strict=True))
    constant = transform.T @ cohort.total(rows @ ones) / whitening.counts[0]
    return HazardTerms(design, constant, shown, np.array([*names, ""])[lacking])


def _products(trials: Trials, formula: Formula) -> Iterator[tuple[_Encoded, ...]]:
    """Each column of the design as the factors' columns whose product it is.

    A factor with levels loses its first where the term without that factor is in the model.
    """
    present = {frozenset(f.expr for f in term.factors) - {"1"} for term in formula.terms}
    encoded: dict[tuple[str, bool], list[_Encoded]] = {}
    for term in formula.terms:
        factors = [factor for factor in term.factors if factor.expr != "1"]
        keys = [(f.expr, frozenset(x.expr for x in factors) - {f.expr} in present) for f in factors]
        for factor, key in zip(factors, keys, strict=True):
            if key not in encoded:
                encoded[key] = _encoded(trials, formula, factor, reduced=key[1])
        yield from itertools.product(*(encoded[key] for key in keys))


def _encoded(trials: Trials, formula: Formula, factor: Any, *, reduced: bool) -> list[_Encoded]:
    cohort, named = trials.cohort, formula.expression.named
    used = Expression("", tuple(named[key] for key in PLACEHOLDER.findall(factor.expr)))
    terms = [*(formulaic.Formula("1") if reduced else []), Term([factor])]
    alone = dataclasses.replace(formula, terms=formulaic.SimpleFormula(terms))
    clock = {Column(FOLLOWUP), Column(str(cohort.roles.time))}
    if on_clock := bool(used.variables) and set(used.variables) <= clock:
        names, values = trials.on_clock(alone)
    elif FOLLOWUP in used.columns():
        raise SpecificationError(
            f"In the outcome model, {formula.expression.restore(factor.expr)} mixes {FOLLOWUP} "
            "with a subject's own values. Write it as an interaction of the two, as in "
            f"x:{FOLLOWUP} or x:I({FOLLOWUP}**2)."
        )
    else:
        is_set = cohort.roles.exposure in used.columns(current=True)
        views = [None, cohort.setting(0.0), cohort.setting(1.0)] if is_set else [None]
        encoder, matrices = cohort.matrices(alone, [(trials.entries, x) for x in views], "outcome")
        names, values = encoder.names, np.stack([x.columns for x in matrices[-2:]], axis=1)
    return [_Encoded(x, on_clock, y) for x, y in zip(names, values, strict=True)][int(reduced) :]


def _separated(
    trials: Trials, products: list[tuple[_Encoded, ...]], formula: Formula
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct parts at entry, which of them each term has, and each term's part on the clock.

    The first are columns by arms by entries, the constant first. The last are trials by times by
    terms.
    """
    parts: dict[tuple[str, ...], list[_Encoded]] = {(): []}
    source = []
    for product in products:
        own = sorted((x for x in product if not x.on_clock), key=lambda x: x.name)
        parts.setdefault(key := tuple(x.name for x in own), own)
        source.append(list(parts).index(key))
    groups = max([1, *(len(x.values) for product in products for x in product if x.on_clock)])
    shape = (groups, len(trials.times), len(products))
    cells = 2 * len(trials.starts) * len(trials.entries)
    if (size := 8.0 * len(parts) * max(cells, math.prod(shape))) > most_bytes():
        raise SpecificationError(
            f"The outcome model {formula.text!r} has {len(products):,} columns, and would take "
            f"{size / 1e9:.2f} GB; the limit is {most_bytes() / 1e9:.2f} GB. Use fewer terms. "
            "JAXCAUSAL_MAX_DESIGN_GB raises the limit."
        )
    at_entry, on_clock = np.ones((len(parts), 2, trials.entries.sum())), np.ones(shape)
    for column, own in zip(at_entry, parts.values(), strict=True):
        for factor in own:
            column *= factor.values
    for j, product in enumerate(products):
        for factor in (x for x in product if x.on_clock):
            on_clock[:, :, j] *= factor.values
    return at_entry, np.array(source), on_clock


def _triangles(
    columns: np.ndarray, group: np.ndarray, lengths: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """By group and time, R with R'R = X'X over the entries that last beyond that time."""
    (groups, times), width = shape, len(columns)
    keys = group * (times + 1) + lengths
    cuts = np.append(0, np.cumsum(np.bincount(keys, minlength=groups * (times + 1))))
    short = keys.astype(np.min_scalar_type(len(cuts)))  # NumPy sorts those in linear time
    columns = np.take(columns, np.argsort(short, kind="stable"), axis=1)
    result = np.zeros((groups, times, width, width))
    for g in range(groups):
        triangle: Any = np.zeros((width, width))
        for t in reversed(range(times)):
            key = g * (times + 1) + t + 1
            if (joining := columns[:, cuts[key] : cuts[key + 1]]).size:
                triangle = np.linalg.qr(np.hstack([triangle.T, joining]).T, mode="r")
            result[g, t] = triangle
    return result


def _lacking(trials: Trials, whitening: Whitening, rows: np.ndarray) -> np.ndarray:
    """At each time, the first term that these rows need and the fit lacks, or -1."""
    beyond = whitening.beyond(rows.reshape(-1, rows.shape[3]).T).T.reshape(rows.shape)
    needed = trials.cohort.total(beyond.sum(axis=(0, 2))) > 0
    return np.where(needed.any(axis=1), needed.argmax(axis=1), -1)
