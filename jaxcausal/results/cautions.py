"""The warnings that every fit is checked for, once its parts are solved."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.specification import Specification
from jaxcausal.engine.runtime import on_each_core
from jaxcausal.errors import DataWarning, JaxCausalWarning, warn
from jaxcausal.processes.weights.risks import risk_warnings
from jaxcausal.results.precision import precision_warnings


def warnings_of(estimator: Specification, analysis: Analysis) -> list[JaxCausalWarning]:
    """Those of the models, and then those of the estimates."""
    warnings = [warning for part in analysis.parts for warning in part.setup.account.warnings]
    for name in sorted(settings.active(estimator)):
        if not settings.terms_of(analysis, name) and np.any(getattr(estimator, name)):
            warnings.append(DataWarning(settings.no_effect(name)))
    each = on_each_core if all(part.problem.is_slow for part in analysis.parts) else map
    for own in each(lambda part: list(risk_warnings(part)), analysis.parts):
        warnings += own
    warnings += precision_warnings(analysis)
    for part in analysis.parts:
        warnings += [warning for check in part.setup.checks.at_each_time for warning in check(part)]
    return list(distinct(warnings))


def distinct(warnings: Iterable[JaxCausalWarning]) -> tuple[JaxCausalWarning, ...]:
    return tuple({str(warning): warning for warning in warnings}.values())


def warn_of_new(warnings: Iterable[JaxCausalWarning], given: Iterable[JaxCausalWarning]) -> None:
    """Give those that were not `given` already."""
    known = set(map(str, given))
    for warning in distinct(warnings):
        if str(warning) not in known:
            warn(warning)
