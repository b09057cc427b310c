"""A sensitivity curve of eta, against the fit that it starts from."""

from __future__ import annotations

from typing import Any

import numpy as np

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled

REGIMES = {"never": 0, "always": 1}


def _curve(estimator: Any, study: jc.simulate.Study, reach: float) -> Times:
    """The fit has no eta, so the curve's time includes building its models again."""
    _, alone, fit = first_and_compiled(lambda: estimator.fit(study.data()))
    grid = np.linspace(-reach, reach, 41)
    first, compiled, curve = first_and_compiled(lambda: fit.sensitivity(eta=grid, progress=False))
    unbiased = curve.table[curve.table["eta"].abs() < 1e-12]
    np.testing.assert_allclose(unbiased[["estimate", "se"]], fit.summary()[["estimate", "se"]])
    return Times(alone, first, compiled)


def of_means() -> Times:
    study = jc.simulate.feedback_study(10_000, periods=4)
    models = {"propensity": "x + z + lag(a)", "outcome": "x + z + cum(x) + cum(a)"}
    return _curve(jc.DoublyRobust(regime=REGIMES, **models), study, 1.0)


def of_risks() -> Times:
    study = jc.simulate.event_study(10_000, periods=4, loss=0.2)
    return _curve(jc.IPW(regime=REGIMES, propensity="x + lag(a)", censoring="x"), study, 0.3)
