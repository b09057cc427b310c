"""A two-arm tipping map after reference-based imputation, against one fit."""

from __future__ import annotations

import numpy as np

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled


def of_delta() -> Times:
    data, grid = jc.simulate.dropout_trial(250, visits=6).data(), np.linspace(-10, 10, 21)
    estimator = jc.ReferenceBased(covariates="base", strategy="missing_at_random")
    _, one_fit, fit = first_and_compiled(lambda: estimator.fit(data), 20)
    first, compiled, found = first_and_compiled(
        lambda: fit.sensitivity(delta={"drug": grid, "placebo": grid}), 20
    )
    assert len(found.table.query("parameter == 'difference'").dropna()) == 441
    return Times(one_fit, first, compiled)
