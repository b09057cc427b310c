"""Checking a plan against its data, with nothing fitted."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import require_adjustable
from jaxcausal.analysis.analysis import Analysis, require_no_learner
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.data.layout import Layout
from jaxcausal.errors import (
    DataError,
    JaxCausalError,
    SpecificationError,
    nearest,
    one_of,
)
from jaxcausal.estimators import fitting
from jaxcausal.estimators.base import Estimator
from jaxcausal.formulas import restricted
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.syntax import Formula, parse_expression
from jaxcausal.outcomes.base import Outcome
from jaxcausal.plans import imputations, sources, values
from jaxcausal.plans.expression_regime import ExpressionRegime, text_columns
from jaxcausal.plans.keys import keywords, table, within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.plan import Plan, PlannedEstimator, read_plan
from jaxcausal.plans.sources import DataSource, PlanData, is_level
from jaxcausal.reports.contents import searched
from jaxcausal.reports.over_time import Reading
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.intervals.inference import checked_draws, checked_level
from jaxcausal.results.meanings import (
    Meanings,
    known_parameter,
    named_by,
    of_data,
    with_role,
)
from jaxcausal.results.over_time.cox_terms import cox_terms
from jaxcausal.results.posteriors.priors import Prior
from jaxcausal.results.sensitivity import grids
from jaxcausal.results.sensitivity.robustness import RobustnessOptions
from jaxcausal.sensitivity_parameters import PARAMETERS

LABELS = ("parameter", "parameters")  # which are looked up, and never evaluated


@dataclasses.dataclass(frozen=True)
class CheckedPlan:
    """A plan that has passed every check against its data."""

    plan: Plan
    source: PlanData
    estimators: dict[str, Estimator]
    warnings: dict[str, list[Warning]]  # by estimator, and under "" those about the data


def check_plan(path: str | os.PathLike[str], data: DataSource | None = None) -> CheckedPlan:
    """Validate a plan and its data. No formula is evaluated until all have been checked."""
    plan = read_plan(path)
    found: dict[str, list[Warning]] = {"": []}
    try:
        with collecting(found[""]):
            source = sources.load(plan, data)
    except JaxCausalError:
        for warning in found[""]:  # a guessed encoding, say, may be the cause
            warnings.warn(warning, stacklevel=2)
        raise
    estimators, expected = {}, []
    with restricted.restricted(text_columns(source.data._frame)):
        for entry in plan.entries:
            with within(entry.place):
                _check_strings(entry, source.data)
                estimators[entry.name] = _estimator(entry, source.data)
        for entry in plan.entries:
            with within(entry.place), collecting(found.setdefault(entry.name, [])):
                own, cautions = _check_each_copy(entry, estimators[entry.name], source, plan)
            expected.append(own)
            found[entry.name] += cautions
    labels = [name for own in expected for name in own]
    with within(plan.file.name):
        if plan.parameter is not None and not any(named_by(x, plan.parameter) for x in expected):
            known_parameter(labels, plan.parameter)
    with within("[equivalence]"):
        if (criterion := plan.criterion) is not None:
            criterion.require_among(labels)
            for own in (own for own in expected if criterion.parameter in own):
                criterion.rule(own[criterion.parameter])
    return CheckedPlan(plan, source, estimators, found)


def _check_strings(entry: PlannedEstimator, data: Layout) -> None:
    """Hold every string that could be read as code against the allow-list, and evaluate none.

    The restricted mode checks each again when it is used, in the sense in which it is used.
    """
    columns = [name for name in data._frame.columns if isinstance(name, str)]
    columns += entry.kind._traits.own_variables
    given = entry.arguments | entry.tests | entry.ratio_terms | {"adjusted": entry.adjusted}
    for path, text in values.strings(given):
        with within(".".join(path)):
            if is_level(path):
                _require_level(text, data)
            elif {"Rule", "GracePeriod", "ModifiedRegime", "among"} & set(
                path
            ) and text not in columns:
                expression = parse_expression(" ".join(text.splitlines()), columns, "regime")
                restricted.check_expression(expression)
                require_levels_held(expression, data._frame, data._subjects.hosts)
            elif not (
                text in columns
                or text.isidentifier()
                or path[-1] in LABELS
                or path[0] in ("horizon", "arms")
            ):
                _check_code(text, columns, path[0])


def _check_code(text: str, columns: Collection[str], model: str) -> None:
    """It must pass as a formula or as an expression."""
    try:
        Formula.parse(text, columns, model)
    except DataError as as_formula:
        try:
            restricted.check_expression(parse_expression(text, columns, model))
        except DataError:
            raise as_formula from None


def _require_level(text: str, data: Layout) -> None:
    if text == "assigned" and data._in_continuous_time:
        return
    labels = getattr(data, "_labels", None)
    if (joint := getattr(data, "_joint", None)) is not None:
        labels = [x for part in joint.parts if part.labels is not None for x in part.labels] or None
    if labels is None or text not in labels:
        hint = "" if labels is None else f" {nearest(text, labels)}"
        raise SpecificationError(
            f"{text!r} is not a level of the treatment.{hint} Write a number without quotes, and "
            'a rule as { Rule = "x < 0" }.'
        )


def _estimator(entry: PlannedEstimator, data: Layout) -> Estimator:
    roles = data._roles
    rule = functools.partial(
        ExpressionRegime, id=roles.id, treatment=roles.exposure, adherence=roles.adherence
    )
    return entry.kind(**{key: values.argument(x, rule) for key, x in entry.arguments.items()})


def _check_each_copy(
    entry: PlannedEstimator, estimator: Estimator, source: PlanData, plan: Plan
) -> tuple[Meanings, list[Warning]]:
    if not source.imputed:
        return _check_unfitted(entry, estimator, source.data, plan)
    imputations.require_poolable(entry)
    if entry.curve and estimator._traits.result._resamples_curves:
        raise SpecificationError("A curve of counterfactual times cannot be pooled. Leave it out.")
    labels, cautions = [], []
    for number, data in source.copies.items():
        with within(f"imputation {number}"):
            own, found = _check_unfitted(entry, estimator, data, plan)
        labels.append(own)
        cautions += found
    imputations.require_one_estimand(
        estimator, list(source.copies.values()), [list(x) for x in labels]
    )
    return labels[0], cautions


def _check_unfitted(
    entry: PlannedEstimator, estimator: Estimator, data: Layout, plan: Plan
) -> tuple[Meanings, list[Warning]]:
    """Make every check that precedes the fit. Gives what the labels mean, and the warnings."""
    result, ready = estimator._traits.result, fitting.prepared(estimator, data)
    bounds = result._gives_bounds

    def parts(active: frozenset[str]) -> list[Any]:
        found = fitting.outline(ready, active)
        return [x._replace(labels=[Label("mean")]) for x in found] if bounds else found

    analysis = Analysis.of(parts(settings.active(estimator)), data._subjects, parts)
    smooth = analysis.smooth
    meanings = of_data(analysis, data, data._subjects.better)
    labels = list(meanings)
    if entry.errors and not smooth:
        raise SpecificationError(
            f"{entry.kind.__name__} solves a step function here, so the {entry.errors} does not "
            f"apply. Set {entry.errors} = false for it."
        )
    if entry.adjusted is not None:
        with within("adjusted"):
            require_adjustable(data._subjects, bounds, smooth)
            baseline_adjustment(data, entry.adjusted)
    if entry.errors == "jackknife" or entry.bootstrap is not None:
        require_no_learner(analysis.parts)
    for reading in entry.all_readings:
        _check_reading(reading, analysis.parts[0].setup.targets.timeline, ready.outcome, data)
        if reading.hazard_ratio:
            with within("hazard_ratio"):
                _check_hazard_ratio(reading, estimator, data, labels)
    with within("sensitivity"):
        for options, tipping, of in entry.sensitivity:
            given = {key: x for key, x in options.items() if key in PARAMETERS}
            varied, _ = grids.product(settings.prepared(estimator, analysis, list(given)), given)
            if of is None and ("parameter" in tipping or with_role(meanings, "difference")):
                searched(meanings, tipping.get("parameter"), plan.preferred)
            one_of("along", tipping.get("along", str(varied[0])), map(str, varied))
    with within("robustness"):
        if entry.robustness is not None:
            RobustnessOptions(**entry.robustness).conclusions(meanings, analysis.labels)
    with within("posterior"):
        if entry.posterior is not None:
            priors = {key: x for key, x in entry.posterior.items() if key in PARAMETERS}
            Prior.of(estimator, analysis, priors, None)
            if entry.posterior.get("method") == "nuts" and not result._has_likelihood:
                raise SpecificationError(f"{entry.kind.__name__} has no likelihood for NUTS.")
    for name, options in entry.tests.items():
        with within(name):
            _check_test(name, options, estimator, labels)
    if Reading(hazard_ratio=True) in (dataclasses.replace(x, options=()) for x in entry.readings):
        meanings |= result._hazard_ratio_meanings(analysis, meanings)
    return meanings, [warning for part in analysis.parts for warning in part.setup.account.warnings]


def _check_reading(
    reading: Reading, timeline: Timeline | None, outcome: Outcome, data: Layout
) -> None:
    if outcome.quantity != "risk" and (reading.rmst is not None or reading.hazard_ratio):
        raise SpecificationError("rmst and hazard_ratio need data with an event.")
    if reading.at is not None and timeline is not None:
        timeline.position(reading.at)
    elif reading.at is not None and not outcome.cumulative:
        dataclasses.replace(outcome, horizon=reading.at).prepare(data, ())
    if timeline is not None and reading.rmst is not None and reading.rmst is not True:
        timeline.number(reading.rmst)


def _check_hazard_ratio(
    reading: Reading, estimator: Estimator, data: Layout, labels: list[str]
) -> None:
    options = dict(reading.options)
    _check_test("hazard_ratio", options, estimator, labels)
    checked_draws(options.get("draws", 2))
    one_of("method", options.get("method", "itt"), ("bootstrap", "itt"))
    if estimator._traits.result._resamples_curves and (reading.at, reading.rmst) != (None, None):
        raise SpecificationError(
            "This hazard ratio is over all of the follow-up, and takes no time."
        )
    if options.keys() & {"covariates", "strata"}:
        if not data._in_continuous_time:
            raise SpecificationError("covariates and strata need Episodes, but this is a Panel.")
        terms = (options.get("covariates"), options.get("strata"))
        cox_terms(data._cohort(None), "the hazard ratio", *terms)


def _check_test(
    name: str, options: Mapping[str, Any], estimator: Estimator, labels: list[str]
) -> None:
    method = getattr(estimator._traits.result, name, None)
    if not callable(method):
        raise SpecificationError(f"A fit of {type(estimator).__name__} has no such result.")
    signature = inspect.signature(method)
    takes_any = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
    if not takes_any:
        table(options, keywords(method, skip=1))
    signature.bind(None, **options)
    checked_level(options.get("level", 0.95))
    if name == "goodness_of_fit" and takes_any and not options:
        raise SpecificationError('Give the larger model, as in { blip = "1 + x" }.')
    for _, label in values.strings([options.get(key) for key in LABELS]):
        known_parameter(labels, label)
