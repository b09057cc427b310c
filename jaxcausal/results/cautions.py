"""The warnings that every fit is checked for, once its parts are solved."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.specification import Specification
from jaxcausal.errors import DataWarning, JaxCausalWarning
from jaxcausal.processes.weights.risks import risk_warnings
from jaxcausal.results.precision import precision_warnings


def warnings_of(estimator: Specification, analysis: Analysis) -> list[JaxCausalWarning]:
    """Those of the models, and then those of the estimates."""
    warnings = [warning for part in analysis.parts for warning in part.setup.account.warnings]
    for name in sorted(settings.active(estimator)):
        if not settings.terms_of(analysis, name) and np.any(getattr(estimator, name)):
            warnings.append(DataWarning(settings.no_effect(name)))
    warnings += [warning for part in analysis.parts for warning in risk_warnings(part)]
    warnings += precision_warnings(analysis)
    for part in analysis.parts:
        warnings += [warning for check in part.setup.checks.at_each_time for warning in check(part)]
    return list({str(warning): warning for warning in warnings}.values())
