"""G-estimation with censoring weights: 12 periods and 29 nuisance parameters.

delicatessen gets vectorised equations on only the rows in use, good starting values and its faster
solver. The statsmodels loop starts from the fit, and drops the subjects outside each resample.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem
from jaxcausal.estimators.fitting import built_models, prepared

PROPENSITY, CENSORING = "0 + C(time) + x + age", "0 + C(time) + x + age + a"
ESTIMATOR = jc.SNMM(propensity=PROPENSITY, censoring=CENSORING)
ROLES = {"outcome": "y", "treatment": "a", "id": "id", "time": "time"}


def simulated(n: int) -> pd.DataFrame:
    frame = jc.simulate.equivalence_trial(n, periods=12, stopping=0.5, loss=0.25).frame
    return frame.assign(age=np.random.default_rng(1).normal(size=n)[frame["id"]])


class Matrices(NamedTuple):
    """The peer's input: only the rows that each model uses, sorted by subject and period."""

    subject: np.ndarray
    censoring: np.ndarray
    kept: np.ndarray
    last: np.ndarray  # the position of the last row of each row's subject
    risk: np.ndarray  # the positions of completers' rows up to their departure
    propensity: np.ndarray
    treated: np.ndarray
    outcome: np.ndarray  # by subject, 0 if lost
    exposure: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Matrices:
        from formulaic import model_matrix

        frame = frame.sort_values(["id", "time"], ignore_index=True)
        subject, a = frame["id"].to_numpy(), frame["a"].to_numpy()
        ends = np.flatnonzero(np.diff(subject, append=-1))
        y = frame["y"].to_numpy()[ends]
        seen, kept = ~np.isnan(y), np.ones(len(frame))
        kept[ends] = seen
        risk = np.flatnonzero(seen[subject] & (frame.groupby("id")["a"].cumsum() == a))
        return cls(
            subject,
            model_matrix(CENSORING, frame).to_numpy(float),
            kept,
            ends[subject],
            risk,
            model_matrix(PROPENSITY, frame.iloc[risk]).to_numpy(float),
            a[risk],
            np.nan_to_num(y),
            np.bincount(subject, a),
            seen,
        )

    def weights(self, followed: np.ndarray) -> np.ndarray:
        """1 / the product of `followed` over each row and its subject's later ones."""
        logs = np.log(followed)
        totals = np.cumsum(logs)
        return np.exp(totals - logs - totals[self.last])


def delicatessen(m: Matrices) -> tuple[np.ndarray, np.ndarray]:
    from delicatessen import MEstimator

    n, at_risk = len(m.seen), m.subject[m.risk]
    firsts = np.searchsorted(m.subject, np.arange(n))
    starts = [np.searchsorted(who, np.arange(n + 1)) for who in (m.subject, at_risk)]

    def by_subject(values: np.ndarray, which: int) -> sparse.csr_array:
        return sparse.csr_array((values, np.arange(len(values)), starts[which]))

    def equations(theta: np.ndarray) -> np.ndarray:
        followed = expit(m.censoring @ theta[2:17])
        weights = m.weights(followed)
        residual = by_subject(weights[m.risk] * (m.treated - expit(m.propensity @ theta[17:])), 1)
        blipped_down = m.outcome - theta[1] * m.exposure
        return np.vstack(
            [
                m.seen * weights[firsts] * (blipped_down - theta[0]),
                residual.sum(axis=1) * blipped_down,
                (by_subject(m.kept - followed, 0) @ m.censoring).T,
                (residual @ m.propensity).T,
            ]
        )

    start = [m.outcome[m.seen].mean(), 0, *[3.5] * 12, 0, 0, 0, *[-3] * 12, 0, 0]
    estimator = MEstimator(equations, init=start)
    estimator.estimate(solver="hybr")  # faster here than its default
    return estimator.theta[:2], np.sqrt(np.diag(estimator.variance))[:2]


def from_matrices() -> Times:
    frame = simulated(20_000)
    matrices = Matrices.of(frame)
    model = next(built_models(prepared(ESTIMATOR, jc.Panel(frame, **ROLES)), frozenset())).model

    def ours() -> tuple[np.ndarray, np.ndarray]:
        solution = Problem(model, np.ones(20_000), Devices()).solve({})
        return solution.targets, np.linalg.norm(solution.influence, axis=0)

    first, compiled, result = first_and_compiled(ours, 10)
    peer, expected = timed(lambda: delicatessen(matrices), 2)
    np.testing.assert_allclose(result, expected, rtol=1e-4)
    return Times(peer, first, compiled)


def from_frame() -> Times:
    frame = simulated(20_000)
    first, compiled, table = first_and_compiled(
        lambda: ESTIMATOR.fit(jc.Panel(frame, **ROLES)).summary(), 10
    )
    peer, expected = timed(lambda: delicatessen(Matrices.of(frame)), 2)
    np.testing.assert_allclose(table[["estimate", "se"]].T, expected, rtol=1e-4)
    return Times(peer, first, compiled)


def bootstrap() -> Times:
    import statsmodels.api as sm

    frame = simulated(2000)
    m, fit = Matrices.of(frame), ESTIMATOR.fit(jc.Panel(frame, **ROLES))
    resamples = np.concatenate(list(fit._analysis.subjects.sample.bootstrap(500, 0)))
    at_risk, starts = m.subject[m.risk], {}

    def logistic(name: str, y: np.ndarray, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        drawn = weights > 0  # subjects outside the resample cost the peer nothing
        model = sm.GLM(y[drawn], x[drawn], sm.families.Binomial(), freq_weights=weights[drawn])
        params = model.fit(start_params=starts.get(name)).params
        starts.setdefault(name, params)
        return expit(x @ params)

    def replicate(counts: np.ndarray) -> float:
        followed = logistic("censoring", m.kept, m.censoring, counts[m.subject])
        weights = m.weights(followed)[m.risk] * counts[at_risk]
        residual = weights * (m.treated - logistic("propensity", m.treated, m.propensity, weights))
        return residual @ m.outcome[at_risk] / (residual @ m.exposure[at_risk])

    first, compiled, result = first_and_compiled(lambda: fit.bootstrap(500, progress=False), 3)
    replicate(np.ones(2000))
    peer, expected = timed(lambda: [replicate(counts) for counts in resamples])
    np.testing.assert_allclose(result.draws["psi[Intercept]"], expected, rtol=1e-5)
    return Times(peer, first, compiled)
