"""Checking a plan against its data, with nothing fitted."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
import types
from collections.abc import Collection, Mapping
from typing import Any

from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import require_adjustable
from jaxcausal.analysis.analysis import Analysis, require_no_learner
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import Timeline
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.errors import (
    DataError,
    SpecificationError,
    nearest,
    one_of,
)
from jaxcausal.estimators import fitting
from jaxcausal.estimators.base import Estimator
from jaxcausal.estimators.compliance.bounds import Bounds
from jaxcausal.estimators.nested.g_estimation import GEstimator
from jaxcausal.estimators.survival.counterfactual.fit import CounterfactualFit
from jaxcausal.estimators.survival.cox_msm import CoxMSM
from jaxcausal.estimators.survival.switching.fit import SwitchingFit
from jaxcausal.formulas import restricted
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.syntax import Formula, parse_expression
from jaxcausal.plans import imputations, sources, values
from jaxcausal.plans.expression_regime import ExpressionRegime, text_columns
from jaxcausal.plans.keys import keywords, table, within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.plan import Plan, PlannedEstimator, read_plan
from jaxcausal.plans.sources import DataSource, PlanData, is_level
from jaxcausal.reports.contents import searched
from jaxcausal.reports.over_time import Reading
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.comparison.comparison import HAZARD_RATIO
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_draws, checked_level
from jaxcausal.results.meanings import (
    Meaning,
    Meanings,
    known_parameter,
    named_by,
    of_data,
    of_two_arms,
    with_role,
)
from jaxcausal.results.over_time.cox_terms import cox_terms
from jaxcausal.results.posteriors.priors import Prior
from jaxcausal.results.sensitivity import grids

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
    with collecting(found[""]):
        source = sources.load(plan, data)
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


def _check_strings(entry: PlannedEstimator, data: Any) -> None:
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


def _require_level(text: str, data: Any) -> None:
    if text == "assigned" and isinstance(data, Episodes):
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


def _estimator(entry: PlannedEstimator, data: Any) -> Estimator:
    roles = data._roles
    exposure = getattr(roles, "exposure", roles.treatment)
    adherence = getattr(roles, "adherence", None)
    rule = functools.partial(ExpressionRegime, id=roles.id, treatment=exposure, adherence=adherence)
    return entry.kind(**{key: values.argument(x, rule) for key, x in entry.arguments.items()})


def _check_each_copy(
    entry: PlannedEstimator, estimator: Estimator, source: PlanData, plan: Plan
) -> tuple[Meanings, list[Warning]]:
    if not source.imputed:
        return _check_unfitted(entry, estimator, source.data, plan)
    imputations.require_poolable(entry)
    if entry.curve and issubclass(estimator._traits.result, CounterfactualFit):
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
    entry: PlannedEstimator, estimator: Estimator, data: Any, plan: Plan
) -> tuple[Meanings, list[Warning]]:
    """Make every check that precedes the fit. Gives what the labels mean, and the warnings."""
    bounds = isinstance(estimator, Bounds)
    ready = fitting.prepared(estimator, data)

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
            baseline_adjustment(data._cohort(None), entry.adjusted)
    if entry.errors == "jackknife" or entry.bootstrap is not None or entry.posterior is not None:
        require_no_learner(analysis.parts)
    for reading in entry.all_readings:
        _check_reading(reading, analysis.parts[0].setup.targets.timeline, data)
        if reading.hazard_ratio:
            with within("hazard_ratio"):
                _check_hazard_ratio(reading, estimator, data, labels)
    with within("sensitivity"):
        for options, tipping, of in entry.sensitivity:
            given = {key: x for key, x in options.items() if key in settings.NAMES}
            varied, _ = grids.product(settings.prepared(estimator, analysis, list(given)), given)
            if of is None and ("parameter" in tipping or with_role(meanings, "difference")):
                searched(meanings, tipping.get("parameter"), plan.preferred)
            one_of("along", tipping.get("along", str(varied[0])), map(str, varied))
    with within("posterior"):
        if entry.posterior is not None:
            priors = {key: x for key, x in entry.posterior.items() if key in settings.NAMES}
            Prior.of(types.SimpleNamespace(estimator=estimator, _analysis=analysis), priors, None)
            if (
                entry.posterior.get("method") == "nuts"
                and estimator._traits.result._nuts is Fit._nuts
            ):
                raise SpecificationError(f"{entry.kind.__name__} has no likelihood for NUTS.")
    for name, options in entry.tests.items():
        with within(name):
            _check_test(name, options, estimator, labels)
    if Reading(hazard_ratio=True) in (dataclasses.replace(x, options=()) for x in entry.readings):
        meanings |= _hazard_ratios(estimator, analysis, meanings)
    return meanings, [warning for part in analysis.parts for warning in part.setup.account.warnings]


def _hazard_ratios(estimator: Estimator, analysis: Analysis, meanings: Meanings) -> Meanings:
    """What the labels of the fit's `hazard_ratio()` will mean."""
    subjects = analysis.subjects
    if issubclass(estimator._traits.result, SwitchingFit):
        return {HAZARD_RATIO: of_two_arms(subjects, subjects.better).of_ratio()}
    compared = with_role(meanings, "difference")
    if not compared and not isinstance(estimator, CoxMSM):
        return {HAZARD_RATIO: Meaning("difference", subjects.better).of_ratio()}
    return {
        str(label._replace(name=HAZARD_RATIO)): meanings[str(label)].of_ratio()
        for label in analysis.labels
        if str(label) in (compared or meanings)
    }


def _check_reading(reading: Reading, timeline: Timeline | None, data: Any) -> None:
    if data._roles.event is None and (reading.rmst is not None or reading.hazard_ratio):
        raise SpecificationError("rmst and hazard_ratio need data with an event.")
    if reading.at is not None and timeline is not None:
        timeline.position(reading.at)
    elif reading.at is not None and data._roles.event is None:
        data._until(reading.at)
    if timeline is not None and reading.rmst is not None and reading.rmst is not True:
        timeline.number(reading.rmst)


def _check_hazard_ratio(reading: Reading, estimator: Any, data: Any, labels: list[str]) -> None:
    options = dict(reading.options)
    _check_test("hazard_ratio", options, estimator, labels)
    checked_draws(options.get("draws", 2))
    one_of("method", options.get("method", "itt"), ("bootstrap", "itt"))
    if issubclass(estimator._traits.result, CounterfactualFit) and (reading.at, reading.rmst) != (
        None,
        None,
    ):
        raise SpecificationError(
            "This hazard ratio is over all of the follow-up, and takes no time."
        )
    if options.keys() & {"covariates", "strata"}:
        if not isinstance(data, Episodes):
            raise SpecificationError("covariates and strata need Episodes, but this is a Panel.")
        terms = (options.get("covariates"), options.get("strata"))
        cox_terms(data._cohort(None), "the hazard ratio", *terms)


def _check_test(name: str, options: Mapping[str, Any], estimator: Any, labels: list[str]) -> None:
    method = getattr(estimator._traits.result, name, None)
    if not callable(method):
        raise SpecificationError(f"A fit of {type(estimator).__name__} has no such result.")
    signature = inspect.signature(method)
    if not any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values()):
        table(options, keywords(method, skip=1))
    signature.bind(None, **options)
    checked_level(options.get("level", 0.95))
    if name == "goodness_of_fit" and isinstance(estimator, GEstimator) and not options:
        raise SpecificationError('Give the larger model, as in { blip = "1 + x" }.')
    for _, label in values.strings([options.get(key) for key in LABELS]):
        known_parameter(labels, label)
