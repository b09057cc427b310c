"""Running a plan: each estimator, the steps that follow its fit, and the report."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxcausal.errors import (
    ConvergenceError,
    ConvergenceWarning,
    JaxCausalError,
    JaxCausalWarning,
    warn,
)
from jaxcausal.formulas import restricted
from jaxcausal.plans import imputations
from jaxcausal.plans.check_plan import CheckedPlan, check_plan
from jaxcausal.plans.expression_regime import text_columns
from jaxcausal.plans.imputations import Given, Made
from jaxcausal.plans.keys import keywords, within
from jaxcausal.plans.messages import collecting
from jaxcausal.plans.plan import Plan, PlannedEstimator
from jaxcausal.plans.sources import DataSource
from jaxcausal.reports import folder, output
from jaxcausal.reports.contents import Contents, Finding, SensitivityFinding, first_fit
from jaxcausal.reports.over_time import Reading, usual_curves
from jaxcausal.reports.saved import Results
from jaxcausal.results import display
from jaxcausal.results.comparison.comparison import HAZARD_RATIO
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.meanings import main_parameters, named_by
from jaxcausal.results.pooling.pool import pool
from jaxcausal.results.pooling.pooled import Pooled
from jaxcausal.results.sensitivity.robustness import Robustness


def run(
    checked: CheckedPlan, out: Path | None, announce: Callable[[str], object] | None = None
) -> Results:
    """Do what the plan says. A step that fails is recorded in the results, and the rest go on."""
    plan, source = checked.plan, checked.source
    if out is not None and not output.is_page(out):
        wanted = [entry.name for entry in plan.entries if entry.posterior is not None]
        folder.require_free(out, output.file_names(wanted))
    findings = []
    with restricted.restricted(text_columns(source.data._frame)):
        for entry in plan.entries:
            if announce is not None:
                announce(entry.name)
            findings.append(_analyse(entry, checked))
        if not any(finding.fit is not None for finding in findings):
            reasons = " ".join(f"{x.name}: {x.errors[0]}" for x in findings)
            raise ConvergenceError(
                f"No estimator could be fitted, so there is no report. {reasons}"
            )
        contents = Contents(
            title=plan.title,
            description=plan.description,
            estimand=plan.estimand,
            data=source.data,
            findings=findings,
            level=plan.level,
            parameter=plan.parameter,
            criterion=plan.criterion,
            truth=source.truth,
            provenance={"seed": plan.seed, "plan": plan.provenance, "data": source.provenance},
            warnings=checked.warnings[""],
            stages=source.stages,
        )
        return output.publish(contents, out)


def _analyse(entry: PlannedEstimator, checked: CheckedPlan) -> Finding:
    plan, estimator = checked.plan, checked.estimators[entry.name]
    finding = Finding(entry.name, repr(estimator), priors=entry.priors)

    @contextlib.contextmanager
    def step(what: str) -> Iterator[None]:
        try:
            with collecting(finding.warnings):
                yield
        except JaxCausalError as error:
            finding.errors.append(f"{what} failed. {error}")

    def each(action: Callable[[Given], Made], given: Iterable[Given]) -> list[Made]:
        """For the data or the fit of every imputation, or for the only one."""
        if not checked.source.imputed:
            return [action(x) for x in given]
        return imputations.each(action, dict(zip(checked.source.copies, given, strict=True)))

    def combined(results: list[Fit]) -> Fit | Pooled:
        return pool(results, seed=plan.seed) if checked.source.imputed else results[0]

    with step("The fit"):
        fits = each(estimator.fit, checked.source.copies.values())
        if entry.adjusted is not None:
            fits = each(operator.methodcaller("adjusted", entry.adjusted), fits)
        if entry.errors is not None:
            fits = each(operator.methodcaller(entry.errors), fits)
        fit = combined(fits)
        fit.summary(plan.level)  # intervals by test inversion can fail, or warn
        finding.fit = fit
    if finding.fit is None:
        return finding
    # The checks have refused what these fits do not have, and what cannot be pooled.
    if entry.bootstrap is not None:
        with step("The bootstrap"):
            finding.bootstrap = first_fit(fit).bootstrap(**entry.bootstrap)
    if entry.curve or (
        entry.curve is None and usual_curves(fits[0], pooled=checked.source.imputed)
    ):
        with step("The curve"):
            curves = each(lambda x: x.curve(plan.level, seed=plan.seed), fits)
            finding.over_time = fit._pooled_curve(curves) if isinstance(fit, Pooled) else curves[0]

    @functools.cache
    def read(reading: Reading | None) -> tuple[str, Fit | Pooled]:
        """The result that a step is about, and its title unless that is the fit itself."""
        if reading is None:
            return "", fit
        results = each(lambda x: reading.of(x, plan.seed), fits)
        return reading.title(results[0]), combined(results)

    margin_for = plan.criterion.parameter if plan.criterion else None
    kinds = [x.partition("[")[0] for x in (plan.parameter, margin_for) if x is not None]
    for reading in entry.readings:
        with step("A result over time"):
            finding.readings.append(read(reading))
            if reading.hazard_ratio and HAZARD_RATIO in kinds:
                finding.hazard_ratio = read(reading)[1]
    if entry.robustness is not None:
        with step("The robustness statement"):
            finding.robustness = _robustness(finding, plan, entry.robustness)
    for options, tipping, of in entry.sensitivity:
        with step("A sensitivity analysis"):
            (title, result), criterion = (
                read(of),
                plan.criterion if of is None or of.hazard_ratio else None,
            )
            found = SensitivityFinding.each(
                first_fit(result).sensitivity(**options), criterion, plan.preferred, **tipping
            )
            finding.curves += [dataclasses.replace(x, reading=title) for x in found]
    if entry.posterior is not None:
        with step("The posterior"):
            finding.posterior_of, result = read(entry.posterior_of)
            finding.posterior = first_fit(result).posterior(**entry.posterior)
    for name, options in entry.tests.items():
        with step(name):
            method = getattr(fit, name)
            shared = {"level": plan.level, "seed": plan.seed}
            shared = {key: x for key, x in shared.items() if key in keywords(method)}
            with within(name):
                if name == "e_value":
                    finding.tests["E-values"] = _e_values(first_fit(fit), shared | options)
                else:
                    found = method(**shared | options)
                    finding.tests[name.replace("_", " ").capitalize()] = _as_text(found)
    return finding


def _robustness(finding: Finding, plan: Plan, options: dict[str, Any]) -> Robustness:
    """Of what the plan compares, and against its margin, unless the `options` say otherwise."""
    assert finding.fit is not None
    fit, name, stated = first_fit(finding.fit), options.get("parameter", plan.preferred), {}
    for result in (first_fit(x) for x in (finding.fit, finding.hazard_ratio) if x is not None):
        if name is not None and named_by(result._meanings, name):
            fit, stated = result, {"parameter": name}
            if (criterion := plan.criterion) is not None and criterion.parameter == name:
                stated |= {"margin": criterion.margin, "alpha": criterion.alpha}
    return fit.robustness(**stated | options)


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


def run_plan(
    plan: str | os.PathLike[str],
    *,
    data: DataSource | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Results:
    """Run an analysis plan, as `jaxcausal run` does.

    A mistake in the plan or its data raises an error before anything is fitted. If an estimator
    fails later, the others go on: there is a warning, and `complete` is False in the results.

    Args:
        plan: The TOML file.
        data: A file or a data frame, in place of the plan's data. Joined files stay the same.
        out: The folder for the report and the tables. By default nothing is written.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("plan.toml").write_text(
        ...     "format = 1\\n"
        ...     "data = {id = 'id', time = 'time', arm = 'arm', treatment = 'a', outcome = 'y'}\\n"
        ...     "estimators.assigned = {estimator = 'ITT'}"
        ... )
        >>> results = jc.run_plan("plan.toml", data=jc.simulate.equivalence_trial(500).frame)
        >>> results["estimates"]["parameter"].tolist()
        ['mean[new]', 'mean[standard]', 'difference']
    """
    results = run(check_plan(plan, data), None if out is None else Path(out).expanduser())
    kinds = {kind.__name__: kind for kind in JaxCausalWarning.__subclasses__()}
    for row in results["messages"].to_dict("records"):
        kind = ConvergenceWarning if row["severity"] == "error" else kinds.get(row["kind"])
        warn((kind or JaxCausalWarning)(f"{row['estimator'] or 'Data'}: {row['message']}"))
    return results
