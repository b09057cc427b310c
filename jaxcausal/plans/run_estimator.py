"""Running one estimator of a plan: its fit, and the steps that follow."""

from __future__ import annotations

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import pandas as pd

from jaxcausal.errors import JaxCausalError
from jaxcausal.plans import imputations
from jaxcausal.plans.check_plan import CheckedPlan
from jaxcausal.plans.imputations import Given, Made
from jaxcausal.plans.keys import keywords, within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.planned_estimator import (
    ARM_TESTS,
    PlannedEstimator,
    PlannedSensitivity,
    PlannedTest,
)
from jaxcausal.reports import decisions
from jaxcausal.reports.criterion import Criterion
from jaxcausal.reports.findings import Finding, SensitivityFinding, first_fit
from jaxcausal.reports.over_time import usual_curves
from jaxcausal.reports.readings import OVER_FOLLOW_UP, Derived, Reading
from jaxcausal.results import display
from jaxcausal.results.comparison.comparison import HAZARD_RATIO
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import known_parameter, main_parameters, named_by
from jaxcausal.results.pooling.pool import pool
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.sensitivity.robustness import Robustness


class EstimatorRun:
    """Fills in one estimator's finding. A step that fails is recorded there, and the rest go on."""

    def __init__(self, entry: PlannedEstimator, checked: CheckedPlan) -> None:
        self._entry, self._plan, self._source = entry, checked.plan, checked.source
        self._estimator = checked.estimators[entry.name]
        self._power = checked.powers.get(entry.name)
        self._finding = Finding(
            entry.name,
            repr(self._estimator),
            priors=entry.priors,
            planned_families=sum(test.method == "multiplicity" for test in entry.tests),
            baseline_table=entry.baseline_table,
        )
        self._fits: list[Fit] = []  # to every imputation, or the only one
        self._results: dict[Reading, Derived] = {}

    def run(self) -> Finding:
        entry, finding = self._entry, self._finding
        with self._step("The fit"):
            finding.fit = self._fit()
        if (fit := finding.fit) is None:
            return finding
        # The checks have refused what these fits do not have, and what cannot be pooled.
        if entry.bootstrap is not None:
            with self._step("The bootstrap"):
                finding.bootstrap = first_fit(fit).bootstrap(**entry.bootstrap)
        usual = entry.curve is None and usual_curves(self._fits[0], pooled=self._source.imputed)
        if entry.curve or usual:
            with self._step("The curve"):
                self._curve(fit)
        for reading in entry.readings:
            with self._step("A further result"):
                self._further_result(reading)
        if (criterion := self._plan.criterion) is not None:
            with self._step("The test against the margin"):
                self._verdict(criterion)
        if entry.robustness is not None:
            with self._step("The robustness statement"):
                finding.robustness = self._robustness(entry.robustness)
        for planned in entry.sensitivity:
            with self._step("A sensitivity analysis"):
                self._sensitivity(planned)
        if entry.posterior is not None:
            with self._step("The posterior"):
                self._posterior(entry.posterior)
        for test in entry.tests:
            with self._step(test.method), within(test.method):
                self._test(test)
        if self._power is not None:
            with self._step("The study of power"):
                finding.power = self._power.run()
        return finding

    @contextlib.contextmanager
    def _step(self, what: str) -> Iterator[None]:
        try:
            with collecting(self._finding.warnings):
                yield
        except JaxCausalError as error:
            self._finding.errors.append(f"{what} failed. {error}")

    def _each(self, action: Callable[[Given], Made], given: Iterable[Given]) -> list[Made]:
        """For the data or the fit of every imputation, or for the only one."""
        if not self._source.imputed:
            return [action(x) for x in given]
        return imputations.each(action, dict(zip(self._source.copies, given, strict=True)))

    def _combined(self, results: list[Made]) -> Made | Pooled:
        if not self._source.imputed:
            return results[0]
        return pool(cast("list[Estimates]", results), seed=self._plan.seed)

    def _fit(self) -> Fit | Pooled:
        fits = self._each(self._estimator.fit, self._source.copies.values())
        fits = self._each(self._entry.prepared, fits)
        fit = self._combined(fits)
        fit.summary(self._plan.level)  # intervals by test inversion can fail, or warn
        self._fits, self._results[Reading()] = fits, Derived("", fit)
        return fit

    def _curve(self, fit: Fit | Pooled) -> None:
        curve = operator.methodcaller("curve", self._plan.level, seed=self._plan.seed)
        curves = self._each(curve, self._fits)
        self._finding.over_time = (
            fit._pooled_curve(curves) if isinstance(fit, Pooled) else curves[0]
        )

    def _read(self, reading: Reading) -> Derived:
        if reading not in self._results:
            results = self._each(lambda x: reading.of(x, self._plan.seed), self._fits)
            title = reading.title(self._fits[0], results[0])
            self._results[reading] = Derived(title, self._combined(results))
        return self._results[reading]

    def _further_result(self, reading: Reading) -> None:
        self._finding.readings.append(derived := self._read(reading))
        leads = self._fits[0]._leads_with_hazard_ratio
        named = self._plan.named or [HAZARD_RATIO] * leads
        shown = [self._entry.result_for(x, Reading()) for x in [None, *named]]
        if reading in shown:
            self._finding.headlines.append(derived.result)

    def _verdict(self, criterion: Criterion) -> None:
        reading = self._entry.judged_on(criterion)
        if reading is None or (reading in self._entry.readings and reading not in self._results):
            return  # a result that failed has been reported already
        title, result = self._read(reading)
        names = [*result._bounded, *result._names]
        if criterion.span != Reading() or reading.measure in ("ratio", "odds_ratio", "rate_ratio"):
            known_parameter(names, criterion.parameter)  # the checks cannot always foresee these
        if criterion.parameter in names:
            self._finding.verdict = criterion.verdict(result, title)

    def _criterion_for(self, reading: Reading) -> Criterion | None:
        """The plan's criterion, unless its margin is for another span of time."""
        criterion = self._plan.criterion
        if criterion is None or criterion.span == reading.span:
            return criterion
        is_cut = reading.measure in OVER_FOLLOW_UP and criterion.span == Reading()
        return criterion if is_cut else None

    def _robustness(self, options: dict[str, Any]) -> Robustness:
        """Of what the plan compares, and against its margin, unless the `options` say otherwise."""
        name, criterion = options.get("parameter", self._plan.preferred), self._plan.criterion
        reading = Reading()
        if criterion and criterion.parameter == name and self._entry.judged_on(criterion):
            reading = criterion.span
        if self._entry.gives(name):
            reading = self._entry.fit_for(name, reading)
        self._finding.robustness_of, result = self._read(reading)
        fit, stated = first_fit(result), {}
        if name is not None and named_by(fit._meanings, name):
            stated = {"parameter": name}
            criterion = None if "non_inferiority" in options else self._criterion_for(reading)
            if criterion is not None and criterion.parameter == name:
                stated |= criterion.keywords(fit._meanings[name])
        return fit.robustness(**stated | options)

    def _sensitivity(self, planned: PlannedSensitivity) -> None:
        title, result = self._read(planned.reading)
        curve = first_fit(result).sensitivity(**planned.options)
        criterion = self._criterion_for(planned.reading)
        found = SensitivityFinding.each(curve, criterion, self._plan.preferred, **planned.tipping)
        self._finding.curves += [dataclasses.replace(x, reading=title) for x in found]

    def _posterior(self, options: dict[str, Any]) -> None:
        finding, reading = self._finding, self._entry.posterior_of
        finding.posterior_of, result = self._read(reading)
        finding.posterior = first_fit(result).posterior(**options)
        finding.posterior_criterion = self._criterion_for(reading)

    def _test(self, test: PlannedTest) -> None:
        finding, name = self._finding, test.method
        derived = self._read(self._entry.decided_on(test, self._plan.preferred))
        method = getattr(derived.result, name)
        shared = {"level": self._plan.level, "seed": self._plan.seed}
        options = {key: x for key, x in shared.items() if key in keywords(method)} | test.options
        if name == "multiplicity":
            finding.families.append(decisions.Family.of(derived, **options))
        elif name == "subgroups":
            if named_by(derived.result._meanings, self._plan.preferred or ""):
                options.setdefault("parameter", self._plan.preferred)
            finding.subgroups.append(decisions.SubgroupFinding(derived.title, method(**options)))
        elif name in ARM_TESTS:
            finding.arm_tests.append(method(**options))
        elif name == "e_value":
            finding.tests["E-values"] = _e_values(first_fit(derived.result), options)
        else:
            finding.tests[name.replace("_", " ").capitalize()] = _as_text(method(**options))


def _e_values(fit: Fit, options: dict[str, Any]) -> str:
    """Of every comparison, unless the `options` name one."""
    names = [] if "parameter" in options else main_parameters(fit._meanings)
    each = [options | {"parameter": x} for x in names] or [options]
    table = _as_text(pd.DataFrame([fit.e_value(**x) for x in each]))
    return (
        f"{table}\nA hidden confounder needs this ratio of risks, with treatment and with the "
        "outcome,\nto move the estimate, or the interval's nearer limit, to no effect."
    )


def _as_text(result: object) -> str:
    if isinstance(result, dict):
        return "\n".join(map(_as_text, result.values()))
    if isinstance(result, pd.DataFrame) and (tipping := result.attrs.get("tipping_gamma")):
        words = "The conclusion about {} changes at gamma = {:.3g}."
        lines = [words.format(*x) for x in tipping.items()]
        table = result.rename_axis(columns=None).to_string(index=False, float_format=display.NUMBER)
        return "\n".join([table, f"These bounds are {result.columns.name}.", *lines])
    if isinstance(result, pd.DataFrame | pd.Series):
        return result.to_string(float_format=display.NUMBER)
    return _as_text(result.summary()) if isinstance(result, Estimates) else str(result)
