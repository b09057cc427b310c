"""What a curve with its band adds to the fit, on 100,000 subjects by 60 periods."""

from __future__ import annotations

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled

WEIGHTED = jc.IPW(propensity="x + lag(a)", censoring="x", regime={"never": 0, "always": 1})


def with_band() -> Times:
    data = jc.simulate.event_study(100_000, periods=60, loss=0.2).data()
    first, compiled, curve = first_and_compiled(lambda: WEIGHTED.fit(data).curve(), 2)
    assert curve.table["time"].nunique() == 60
    return Times(first_and_compiled(lambda: WEIGHTED.fit(data), 1)[1], first, compiled)
