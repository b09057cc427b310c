"""The hazard ratios of Cox models that compare a fit's arms or regimes, and their rate ratios.

Without other terms, a model is solved from tables of the risk sets. With them it is a second
problem, whose subjects are the rows of follow-up. For events that recur the same equations give the
ratio of the rates, with Breslow's rule for ties since an event removes nobody from its risk set.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError, one_of
from jaxcausal.keywords import Strata
from jaxcausal.models.cox import RecurrentRiskSets, RiskSets, fit_cox
from jaxcausal.models.cox_tables import hazard_ratios_of_samples, rate_ratios_of_samples
from jaxcausal.models.rowwise import padded
from jaxcausal.results.endpoints.groups import why_not_counted
from jaxcausal.results.endpoints.kinds_of_event import counts_events
from jaxcausal.results.fit import Changes, Fit
from jaxcausal.results.intervals.standard_errors import OtherErrors
from jaxcausal.results.over_time import follow_up
from jaxcausal.results.over_time.cox_terms import CoxTerms, terms_of
from jaxcausal.results.over_time.follow_up import FollowUpCompared, StackedRows
from jaxcausal.results.over_time.other_times import rechecked
from jaxcausal.results.over_time.ratios import OTHERS, Pair

CoxErrors: TypeAlias = Literal["robust", "model"]

ROOT = "hazard ratio"
MODEL_BASED = "from the information of the Cox model"
REDUNDANT = 1e-10  # an eigenvalue of the information, relative to the largest


class _Comparison(NamedTuple):
    """What one Cox model holds."""

    pairs: list[int]  # their positions among the fit's
    parts: list[int]  # the first side of each, and then the one that they are all compared with


class _Words(NamedTuple):
    """What the sentences about hazards and about rates differ in."""

    ratio: str
    model: str
    ties: str
    instead: str  # what to use if there is no such ratio
    without_events: str  # the same, if one side has none

    @property
    def with_terms(self) -> str:
        return f"A {self.ratio} with covariates or strata"


_HAZARDS = _Words(
    "hazard ratio",
    "Cox model",
    "Efron's",
    "the difference of the risks",
    "logrank(), or the difference of the risks",
)
_RATES = _Words(
    "rate ratio",
    "proportional rates model",
    "Breslow's",
    "the difference of the mean counts",
    "the difference of the mean counts",
)


def _words(compared: FollowUpCompared) -> _Words:
    return _RATES if counts_events(compared.risks) else _HAZARDS


def hazard_ratio(
    risks: Fit, covariates: str | None, strata: Strata, se: CoxErrors, *, pairwise: bool | None
) -> Fit:
    compared = FollowUpCompared.of(risks, "hazard_ratio", "hazard_ratio")
    return _ratios(compared, covariates, strata, se, pairwise)


def rate_ratio(counts: Fit, covariates: str | None, strata: Strata, *, pairwise: bool) -> Fit:
    compared = FollowUpCompared.of(counts, "rate_ratio", "rate_ratio")
    return _ratios(compared, covariates, strata, "robust", pairwise)


def _ratios(
    compared: FollowUpCompared,
    covariates: str | None,
    strata: Strata,
    se: CoxErrors,
    pairwise: bool | None,
) -> Fit:
    risks, words = compared.risks, _words(compared)
    require_robust(se, why_not_counted(risks._analysis))
    one_of("pairwise", pairwise, (None, False, True))
    models = _comparisons(compared.pairs, se == "robust" if pairwise is None else pairwise)
    terms = terms_of(risks._task.data, f"the {words.ratio}", covariates, strata)
    named = Changes(
        meanings={
            str(x.label): dataclasses.replace(x.meaning, given=terms.words, through=compared.cut)
            for x in compared.pairs
        },
        about=_about(compared, models, terms),
    )
    if terms.words:
        follow_up.require_rows(compared.analysis, words.with_terms)
        analysis = _from_rows(compared, models, terms)
    else:
        analysis = _from_tables(compared, models)
    if se == "model":
        named["errors"] = _model_based(compared, models, terms, analysis)
    named["warnings"] = rechecked(risks, analysis)
    return risks._derive(analysis, **named)


def require_robust(se: CoxErrors, reason: str | None) -> None:
    """Refuse model-based errors if there is a `reason`, which is a clause about the fit."""
    if one_of("se", se, ("robust", "model")) == "model" and reason is not None:
        raise SpecificationError(
            "se='model' is for plain counts of independent subjects, and would be wrong for this "
            f"fit: {reason}. Leave se= out, for intervals that allow for that."
        )


def _comparisons(pairs: Sequence[Pair], pairwise: bool) -> list[_Comparison]:
    """The arms share a model. Regimes are other fates of the same subjects, so they do not."""
    shared_by: dict[tuple[int, int | None], list[int]] = {}
    for i, pair in enumerate(pairs):
        alone = pairwise or not pair.meaning.between_arms
        shared_by.setdefault((pair.below, i if alone else None), []).append(i)
    return [
        _Comparison(own, [*(pairs[i].above for i in own), below])
        for (below, _), own in shared_by.items()
    ]


def _about(compared: FollowUpCompared, models: Sequence[_Comparison], terms: CoxTerms) -> str:
    words = _words(compared)
    subject = f"The {words.ratio} is that of a {words.model}"
    if any(len(model.pairs) > 1 for model in models):
        subject = f"The {words.ratio}s of the arms are those of one {words.model}"
    elif len(models) > 1:
        subject = f"Each {words.ratio} is that of its own {words.model}"
    extent = compared.cut or " of all follow-up"
    about = f"{subject}{extent}{terms.words}, with {words.ties} rule for ties."
    needed = (getattr(part.model, "numerator_columns", ()) for part in compared.risks._parts)
    if lacking := sorted(set[str]().union(*needed) - terms.columns):
        about += (
            " Its weights are not stabilised: that needs the numerator's "
            f"{', '.join(lacking)} in covariates= or strata=."
        )
    return about


def _estimates(analysis: Analysis) -> np.ndarray:
    return analysis.combine([part.solution.targets for part in analysis.parts]).estimate


def _require_events(compared: FollowUpCompared, parts: Iterable[int]) -> None:
    """Where a model has no solution, name the commonest cause."""
    words = _words(compared)
    for part in (compared.analysis.parts[i] for i in parts):
        line, last = part.setup.targets.timeline, follow_up.last_compared(part, compared.beyond)
        if line is not None and not np.any((line.events + line.earlier_events)[: last + 1]):
            raise IdentificationError(
                f"A {words.ratio} needs events on both sides, and there are none{part.place}"
                f"{compared.cut}. Use {words.without_events}."
                f"{OTHERS * (len(compared.pairs) > 1)}"
            )


def _from_tables(compared: FollowUpCompared, models: Sequence[_Comparison]) -> Analysis:
    lines = (part.setup.targets.timeline for part in compared.analysis.parts)
    counts = np.array([line.events + line.earlier_events for line in lines if line is not None])
    tables, scale = follow_up.risk_tables(compared.analysis, beyond=compared.beyond)
    recurs, words = counts_events(compared.risks), _words(compared)
    solve = functools.partial(_solved_on_tables, models, counts, scale, recurs=recurs)
    labels = [pair.label for pair in compared.pairs]
    result = dataclasses.replace(tables, labels=labels, matrix=None, maps=(solve,))
    found = _estimates(result)
    for model in (model for model in models if np.isnan(found[model.pairs]).any()):
        _require_events(compared, model.parts)
        *others, last = (str(compared.risks._labels[i]) for i in model.parts)
        raise IdentificationError(
            f"A {words.ratio} needs events on both sides while both have subjects at risk, and "
            f"{', '.join(others)} and {last} do not {'all ' * (len(others) > 1)}have them. Use "
            f"{words.instead}.{OTHERS * (len(labels) > 1)}"
        )
    return result


def _solved_on_tables(
    models: Sequence[_Comparison],
    counts: np.ndarray,
    scale: np.ndarray,
    targets: np.ndarray,
    *,
    recurs: bool,
) -> tuple[np.ndarray, np.ndarray]:
    tables, times = (scale * targets).reshape(len(counts), 2, -1), counts.shape[1]
    size = sum(len(model.pairs) for model in models)
    values, jacobian = np.full(size, np.nan), np.zeros((size, *tables.shape))
    for pairs, parts in models if np.isfinite(tables).all() else []:
        own_tables, tied = tables[parts, :, :times], np.maximum(counts[parts].sum(axis=0), 1)
        values[pairs], slopes = (
            rate_ratios_of_samples(own_tables)
            if recurs
            else hazard_ratios_of_samples(own_tables, tied)
        )
        for pair, own in zip(pairs, slopes, strict=True):
            jacobian[pair, parts, :, :times] = own
    return values, jacobian.reshape(size, -1) * scale


class _SidesCompared(Model):
    """The hazard ratios of the first columns. The others are nuisance."""

    risk_sets: RiskSets
    columns: Array = shared()
    ratios: int = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        sets, count = self.risk_sets, self.ratios
        return jnp.exp(fit_cox(solve, ROOT, sets, self.columns, weights, structural=count)[:count])


class _RowModel(NamedTuple):
    """One Cox model on the rows of its parts."""

    pairs: list[int]
    model: _SidesCompared
    problem: Problem
    target: np.ndarray  # where each row's weight is among all the parts' targets

    @classmethod
    def of(cls, compared: FollowUpCompared, own: _Comparison, terms: CoxTerms) -> _RowModel:
        rows = StackedRows.of(compared.analysis, own.parts, beyond=compared.beyond)
        sides = [(rows.part == i) - 1 / len(own.parts) for i in own.parts[:-1]]
        others = () if terms.covariates is None else terms.covariates[:, rows.subject]
        columns = padded(np.array([*sides, *others]))
        if counts_events(compared.risks):
            sets: RiskSets = RecurrentRiskSets.counting(
                rows.risk_sets(terms, "breslow"), rows.events
            )
        else:
            sets = rows.risk_sets(terms)
        model = _SidesCompared(risk_sets=sets, columns=columns, ratios=len(sides))
        problem = Problem(model, np.ones(len(rows.target)), Devices.chosen(None))
        return cls(own.pairs, model, problem, rows.target)


def _from_rows(
    compared: FollowUpCompared, models: Sequence[_Comparison], terms: CoxTerms
) -> Analysis:
    def remake(names: frozenset[str]) -> Analysis:
        """A sensitivity parameter cuts the rows anew."""
        varied = compared.analysis.varying(names)
        follow_up.require_rows(varied, _words(compared).with_terms)
        return _from_rows(compared._replace(analysis=varied), models, terms)

    weights, scale = follow_up.row_weights(compared.analysis, terms, beyond=compared.beyond)
    problems = [_RowModel.of(compared, model, terms) for model in models]
    solve = functools.partial(_solved_on_rows, problems, scale)
    labels = [pair.label for pair in compared.pairs]
    result = dataclasses.replace(weights, labels=labels, matrix=None, maps=(solve,), remake=remake)
    if np.isnan(_estimates(result)).any():
        _require_events(compared, range(len(weights.parts)))
        words = _words(compared)
        raise IdentificationError(
            f"The {words.model}{terms.words}, has no finite {words.ratio}. It needs events on both "
            "sides while both have subjects at risk in the same stratum. Use fewer terms."
        )
    return result


def _solved_on_rows(
    models: Sequence[_RowModel], scale: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = sum(len(model.pairs) for model in models)
    values, jacobian = np.full(size, np.nan), np.zeros((size, len(targets)))
    for pairs, _, problem, target in models if np.isfinite(targets).all() else []:
        found = problem.solve({}, (scale * targets)[target])
        if found.solved:
            values[pairs] = found.targets
            slopes = found.along(np.eye(len(pairs))).influence.T
            jacobian[np.array(pairs)[:, None], target] = slopes * scale[target]
    return values, jacobian


def _model_based(
    compared: FollowUpCompared, models: Sequence[_Comparison], terms: CoxTerms, found: Analysis
) -> OtherErrors:
    """The inverse of each model's information, with every row counted once.

    Models of one pair each share the control, and only the sandwich has their correlation.
    """
    ratios, influence = found.solved()
    covariance = np.zeros((len(ratios), len(ratios)))
    for pairs, model, problem, target in (_RowModel.of(compared, x, terms) for x in models):
        theta = np.log(ratios[pairs])
        if terms.covariates is not None:  # the root has their coefficients first
            theta = np.roll(problem.roots({}).roots[ROOT].value, len(pairs))
        risk, ones = np.exp(theta @ model.columns), padded(np.ones(len(target)))
        information = model.risk_sets.information(model.columns, risk, ones)
        inverse = np.linalg.pinv(information, REDUNDANT, hermitian=True)[: len(pairs), : len(pairs)]
        covariance[np.ix_(pairs, pairs)] = inverse * np.outer(ratios[pairs], ratios[pairs])
    if len(models) > 1:
        influence = influence * np.sqrt(np.diag(covariance)) / np.linalg.norm(influence, axis=0)
        covariance = influence.T @ influence
    return OtherErrors(MODEL_BASED, covariance, np.full(len(covariance), np.inf))
