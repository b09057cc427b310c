"""TMLE against DoublyRobust with the same formulas, on 5,000 subjects by 12 periods."""

from __future__ import annotations

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled

MODELS = {"regime": {"never": 0, "always": 1}, "propensity": "x + z + lag(a)", "censoring": "x"}


def against_augmentation() -> Times:
    """DoublyRobust has its default linear regressions, while those of TMLE are logistic."""
    data = jc.simulate.feedback_study(5000, periods=12, loss=0.2).data()
    targeted, augmented = (
        kind(outcome="x + z + cum(x) + cum(a)", **MODELS) for kind in (jc.TMLE, jc.DoublyRobust)
    )
    first, compiled, fit = first_and_compiled(lambda: targeted.fit(data))
    _, peer, other = first_and_compiled(lambda: augmented.fit(data))
    assert ((fit.params - other.params).abs() < other.se).all()
    return Times(peer, first, compiled)
