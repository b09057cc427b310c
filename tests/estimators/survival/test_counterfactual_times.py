"""The compiled Kaplan-Meier estimator that the bootstrap of counterfactual times reads."""

import numpy as np

from jaxcausal.engine.runtime import computing
from jaxcausal.estimators.survival.counterfactual.times import KaplanMeierAt, TimeSample


def test_those_censored_at_the_time_of_an_event_are_still_at_risk():
    rng, times = np.random.default_rng(0), np.arange(1.0, 6)
    time, event, weight = rng.choice(times, 80), rng.random(80) < 0.5, rng.poisson(1.0, 80) / 80
    hazards = [weight[event & (time == t)].sum() / weight[time >= t].sum() for t in times]
    reader = KaplanMeierAt(model=None, times=times, restricted_mean=False)
    with computing():
        risks = np.asarray(reader._read(TimeSample(time, event, weight)))
    np.testing.assert_allclose(risks, 1 - np.cumprod(1 - np.array(hazards)), rtol=1e-12)
