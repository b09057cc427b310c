"""One arm of a trial whose markers are drawn given Y(d), as the marginal likelihoods assume."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.simulate.study import PANEL_ROLES, Study, check_shares, excess_spread, until_lost

MEANS = {"normal": 50.0, "t": 50.0, "lognormal": 50 * np.exp(0.1), "binary": 0.5}
VARIANCES = {"normal": 4**2 + 9**2, "t": 4**2 + 9**2 * 5 / 3}


def marker_trial(
    n: int = 1000,
    *,
    periods: int = 4,
    distribution: Literal["normal", "t", "lognormal", "binary"] = "normal",
    sd: float | None = None,
    psi: float = 0.0,
    scale: float = 0.0,
    loss: float = 0.0,
    seed: int = 0,
) -> Study:
    """A study with columns id, time, age (standardised), x, well (0 or 1), a (off therapy) and y.

    About half stop therapy for good, more often when x is low or they are not well. So
    `covariates={"x": "lag(x)", "well": "x + lag(well)"}`, `outcome="age"`, `propensity="x + well"`
    and `censoring="x"` are right.

    Args:
        distribution: Of Y(d) given age: "normal", "t" (5 degrees of freedom), "lognormal" or
            "binary".
        sd: Of a normal or t Y(d). By default it is 9.8 or 12.3.
        psi, scale: Each period off therapy multiplies a continuous outcome by exp(scale), then
            adds psi. Use `blip="1"` and `scale="1"`.
        loss: About the share lost to follow-up, more often when x is low.

    Example:
        >>> study = jc.simulate.marker_trial(200)
        >>> study.data()
        Panel(200 subjects, 4 periods)
    """
    one_of("distribution", distribution, MEANS)
    check_shares(loss=loss)
    if sd is not None and distribution not in VARIANCES:
        raise SpecificationError("sd= is for distribution='normal' or 't'.")
    generator, binary = np.random.default_rng(seed), distribution == "binary"
    age = generator.standard_normal(n)
    noise = generator.standard_t(5, n) if distribution == "t" else generator.standard_normal(n)
    y = 50 + 4 * age + 9 * noise
    if distribution == "lognormal":
        y = 50 * np.exp(0.2 * age + 0.4 * noise)
    elif binary:
        y = 1.0 * (generator.random(n) < expit(age))
    signal = (y - MEANS[distribution]) / {"binary": 0.6, "lognormal": 25}.get(distribution, 10)
    if sd is not None:
        y += excess_spread(sd, np.sqrt(VARIANCES[distribution])) * (y - MEANS[distribution])
    x, well, off = np.zeros((3, n, periods + 1))
    for m in range(1, periods + 1):
        x[:, m] = 0.4 * x[:, m - 1] + 0.5 * signal + 0.8 * generator.standard_normal(n)
        well[:, m] = generator.random(n) < expit(0.4 * x[:, m] + 0.5 * well[:, m - 1] + signal / 2)
        staying = expit(np.log(1.2 * periods) + 0.7 * x[:, m] + 0.5 * well[:, m])
        off[:, m] = np.maximum(off[:, m - 1], generator.random(n) > staying)
        y = y if binary else y * np.exp(scale * off[:, m]) + psi * off[:, m]
    odds = loss / periods * np.exp(-0.5 * x[:, 1:])
    kept = generator.random((n, periods)) < 1 / (1 + odds)
    frame = until_lost(kept, y, {"age": age}, {"x": x[:, 1:], "well": well[:, 1:], "a": off[:, 1:]})
    truth = {"mean": MEANS[distribution]}
    if not binary:
        truth |= {"psi[Intercept]": psi, "psi[scale:Intercept]": scale}
    return Study(frame, pd.Series(truth), dict(PANEL_ROLES))
