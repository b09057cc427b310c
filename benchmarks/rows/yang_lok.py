"""Yang and Lok's table: 45 settings by 500 replicates, 1,762 subjects, 24 months."""

from __future__ import annotations

import numpy as np

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled


def table() -> Times:
    slopes = [(0, 0), (5, 0), (-5, 0), (0, 0.02), (0, -0.02)]
    settings = [(level, *slope) for slope in slopes for level in range(-100, 101, 25)]
    fit = jc.SNMM(
        blip="0 + left + left:month",
        coarse=True,
        propensity="month + cd4",
        censoring="cd4",
        outcome="month * cd4",
        q="optimal",
        bias="1 + month + cd4",
        eta=settings[-1],
    ).fit(jc.simulate.initiation_cohort(1762, periods=24).data())
    first, compiled, found = first_and_compiled(
        lambda: fit.sensitivity(eta=settings, interval="bootstrap", draws=500, progress=False), 2
    )
    _, single, expected = first_and_compiled(lambda: fit.bootstrap(500, progress=False), 2)
    np.testing.assert_allclose(found.table[["lower", "upper"]][-3:], expected.conf_int(), rtol=1e-5)
    return Times(single, first, compiled)
