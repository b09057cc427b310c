"""Running a plan: each estimator, the steps that follow its fit, and the report."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from jaxcausal.data.conditions import text_columns
from jaxcausal.errors import ConvergenceError, ConvergenceWarning, JaxCausalWarning, warn
from jaxcausal.formulas import restricted
from jaxcausal.plans.check_plan import CheckedPlan, check_plan
from jaxcausal.plans.run_estimator import EstimatorRun
from jaxcausal.plans.sources import DataSource
from jaxcausal.reports import output
from jaxcausal.reports.contents import Contents
from jaxcausal.reports.saved import Results


def run(
    checked: CheckedPlan, out: Path | None, announce: Callable[[str], object] | None = None
) -> Results:
    """Do what the plan says. A step that fails is recorded in the results, and the rest go on."""
    plan, source = checked.plan, checked.source
    if out is not None:
        output.require_place(out, [x.name for x in plan.entries if x.posterior is not None])
    findings = []
    with restricted.restricted(text_columns(source.data._frame)):
        for entry in plan.entries:
            if announce is not None:
                announce(entry.name)
            findings.append(EstimatorRun(entry, checked).run())
        if not any(finding.fit is not None for finding in findings):
            reasons = " ".join(f"{x.name}: {x.errors[0]}" for x in findings)
            raise ConvergenceError(
                f"No estimator could be fitted, so there is no report. {reasons}"
            )
        contents = Contents(
            title=plan.title,
            description=plan.description,
            estimand=plan.estimand,
            primary=plan.primary,
            labelling=plan.labelling,
            dropout_reason=plan.dropout_reason,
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
        out: The folder for the report and the tables, or a file that ends in `.html` or `.docx`
            for the report alone. By default nothing is written.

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
