"""Checking a plan against its data, with nothing fitted."""

from __future__ import annotations

import dataclasses
import functools
import os
import warnings
from typing import NamedTuple

from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import require_adjustable
from jaxcausal.analysis.analysis import require_no_learner
from jaxcausal.data.conditions import text_columns
from jaxcausal.data.layout import Layout
from jaxcausal.errors import JaxCausalError, SpecificationError, one_of
from jaxcausal.estimators.base import Estimator
from jaxcausal.formulas import restricted
from jaxcausal.plans import imputations, sources, values
from jaxcausal.plans.check_methods import Unfitted
from jaxcausal.plans.check_strings import check_strings
from jaxcausal.plans.expression_regime import ExpressionRegime
from jaxcausal.plans.keys import within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.plan import Plan, read_plan
from jaxcausal.plans.planned_estimator import PlannedEstimator
from jaxcausal.plans.power_study import PowerStudy
from jaxcausal.plans.sources import DataSource, PlanData
from jaxcausal.reports import dropout
from jaxcausal.reports.criterion import Criterion
from jaxcausal.reports.findings import searched
from jaxcausal.reports.readings import Reading, ratio_in
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.comparison.units import require_one_unit
from jaxcausal.results.meanings import Meaning, Meanings, known_parameter, named_by, with_role
from jaxcausal.results.posteriors.priors import Prior
from jaxcausal.results.sensitivity import grids
from jaxcausal.results.sensitivity.robustness import RobustnessOptions
from jaxcausal.sensitivity_parameters import PARAMETERS

BY_RATIOS = 'Give the margin for their ratios, with parameter = "ratio" in its table.'


@dataclasses.dataclass(frozen=True)
class CheckedPlan:
    """A plan that has passed every check against its data."""

    plan: Plan
    source: PlanData
    estimators: dict[str, Estimator]
    warnings: dict[str, list[Warning]]  # by estimator, and under "" those about the data
    powers: dict[str, PowerStudy]  # by estimator


class Expected(NamedTuple):
    """What an estimator's labels will mean."""

    shown: Meanings  # of the results that the summary can compare
    judged: Meanings | None  # of the result that the margin is for; None if only a fit can tell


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
    with within(plan.file.name):
        plan.labelling.of(source.data)
        if plan.dropout_reason is not None:
            dropout.table(source.data, plan.dropout_reason)
    estimators, expected = {}, []
    with restricted.restricted(text_columns(source.data._frame)):
        for entry in plan.entries:
            with within(entry.place):
                check_strings(entry, source.data)
                estimators[entry.name] = _estimator(entry, source.data)
        for entry in plan.entries:
            with within(entry.place), collecting(found.setdefault(entry.name, [])):
                own, cautions = _check_each_copy(entry, estimators[entry.name], source, plan)
            expected.append(own)
            found[entry.name] += cautions
    with within(plan.file.name):
        shown = [x.shown for x in expected]
        if plan.parameter is not None and not any(named_by(x, plan.parameter) for x in shown):
            known_parameter([name for own in shown for name in own], plan.parameter)
        if plan.criterion is not None and not ratio_in(plan.criterion.parameter):
            require_one_unit((x for own in shown for x in own.values()), BY_RATIOS, "a margin")
    if (criterion := plan.criterion) is not None:
        with within(f"[{criterion.table}]"):
            known = [x.judged for x in expected if x.judged is not None]
            if len(known) == len(expected):
                criterion.require_among([name for judged in known for name in judged])
            for judged in (x for x in known if criterion.parameter in x):
                criterion.rule(judged[criterion.parameter])
    if plan.primary is not None:
        with within(plan.file.name):
            _require_deciding(plan, dict(zip(estimators, expected, strict=True))[plan.primary])
    powers = {}
    with restricted.restricted(text_columns(source.data._frame)), collecting([]):
        for entry in (entry for entry in plan.entries if entry.power is not None):
            with within(entry.place), within("power"):
                powers[entry.name] = PowerStudy.of(plan, entry, estimators[entry.name], source)
    return CheckedPlan(plan, source, estimators, found, powers)


def _require_deciding(plan: Plan, primary: Expected) -> None:
    """The primary analysis must estimate what the conclusion is about."""
    lacking, criterion = None, plan.criterion
    if criterion and primary.judged is not None and criterion.parameter not in primary.judged:
        lacking = criterion.parameter
    elif plan.parameter is not None and not named_by(primary.shown, plan.parameter):
        is_predicted = plan.parameter.partition("[")[0] in primary.shown
        lacking = None if is_predicted and ratio_in(plan.parameter) else plan.parameter
    if lacking is not None:
        raise SpecificationError(
            f"The primary analysis, {plan.primary!r}, does not estimate {lacking}, which the "
            "conclusion is to be about. Name another as primary, or another parameter."
        )


def _estimator(entry: PlannedEstimator, data: Layout) -> Estimator:
    roles = data._roles
    rule = functools.partial(
        ExpressionRegime, id=roles.id, treatment=roles.exposure, adherence=roles.adherence
    )
    return entry.kind(**{key: values.argument(x, rule) for key, x in entry.arguments.items()})


def _check_each_copy(
    entry: PlannedEstimator, estimator: Estimator, source: PlanData, plan: Plan
) -> tuple[Expected, list[Warning]]:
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
        estimator, list(source.copies.values()), [list(x.shown) for x in labels]
    )
    return labels[0], cautions


def _check_unfitted(
    entry: PlannedEstimator, estimator: Estimator, data: Layout, plan: Plan
) -> tuple[Expected, list[Warning]]:
    """Make every check that precedes the fit. Gives what the labels mean, and the warnings."""
    result, unfitted = estimator._traits.result, Unfitted.of(entry, estimator, data)
    analysis, meanings = unfitted.analysis, unfitted.meanings
    smooth, bounds = analysis.smooth, result._gives_bounds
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
        unfitted.check_reading(reading)
    with within("sensitivity"):
        for options, tipping, of in entry.sensitivity:
            given = {key: x for key, x in options.items() if key in PARAMETERS}
            varied, _ = grids.product(settings.prepared(estimator, analysis, list(given)), given)
            if of == Reading() and ("parameter" in tipping or with_role(meanings, "difference")):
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
    for test in entry.tests:
        with within(test.method):
            reading = entry.decided_on(test, plan.preferred)
            unfitted.check_reading(reading)
            unfitted.check_test(test, reading, plan.preferred)
    found: list[Warning] = [x for part in analysis.parts for x in part.setup.account.warnings]
    return _expected(entry, unfitted, plan.criterion), found


def _expected(entry: PlannedEstimator, unfitted: Unfitted, criterion: Criterion | None) -> Expected:
    shown = dict(unfitted.meanings)
    for derived in (x for x in entry.readings if x.span == Reading()):
        predicted = {str(derived.gives): Meaning("difference", None)}
        shown |= unfitted.meanings_of(derived) or predicted
    if criterion is None or (reading := entry.judged_on(criterion)) is None:
        return Expected(shown, {})
    with within(f"[{criterion.table}]"):
        unfitted.check_reading(reading)
    return Expected(shown, unfitted.meanings_of(reading))
