"""RPSFTM with recensoring and 200 bootstrap replicates, on 1,000 patients."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed


def bootstrap() -> Times:
    from lifelines.statistics import logrank_test

    study = jc.simulate.switching_trial(500)
    roles, frame = study.roles, study.frame
    length = frame[roles["stop"]] - frame[roles["start"]]
    columns = {"on": length * frame[roles["treatment"]], "total": length}
    columns |= {"event": frame[roles["event"]]}
    by_patient = frame.assign(**columns).groupby(roles["id"])
    on, total, event = by_patient[list(columns)].sum().to_numpy().T
    end = by_patient[roles["end"]].first().to_numpy()
    control = (by_patient[roles["arm"]].first() == roles["control"]).to_numpy()

    def z(psi: float, drawn: np.ndarray) -> float:
        untreated = total + np.expm1(psi) * on
        cut = np.where(control, end * min(1, np.exp(psi)), np.inf)
        time, failed = np.minimum(untreated, cut)[drawn], (event * (untreated <= cut))[drawn]
        group = control[drawn]
        result = logrank_test(time[group], time[~group], failed[group], failed[~group])
        at_risk = [
            len(t) - np.searchsorted(np.sort(t), time[failed > 0]) for t in (time[~group], time)
        ]
        sign = np.sign(failed[~group].sum() - (at_risk[0] / at_risk[1]).sum())  # lifelines has none
        return sign * np.sqrt(result.test_statistic)

    def ours() -> tuple[jc.Fit, np.ndarray]:
        fit = jc.RPSFTM().fit(study.data())
        return fit, fit.bootstrap(200, progress=False).draws.to_numpy()[:, 0]

    first, compiled, (fit, draws) = first_and_compiled(ours, 3)
    resamples = np.concatenate(list(fit._analysis.subjects.sample.bootstrap(200, 0))).astype(int)
    patients = [np.repeat(np.arange(len(end)), counts) for counts in resamples]
    peer, roots = timed(lambda: [brentq(z, -2, 1, (drawn,), xtol=1e-3) for drawn in patients])
    assert np.median(np.abs(draws - roots)) < 2e-3  # Z may cross zero more than once
    return Times(peer, first, compiled)
