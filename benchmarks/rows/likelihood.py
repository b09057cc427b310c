"""Likelihood (17) at a fixed alpha3, with its sandwich: 20,000 subjects, 12 periods.

The peer has numerical derivatives. Our time includes building the designs.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

ALPHA3 = 0.03


def peer(x: np.ndarray, a: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and psi with their standard errors, on a standardised outcome."""
    centre, spread = y.mean(), y.std()
    subject, period = np.nonzero(a.cumsum(axis=1) == a)
    previous = np.pad(x, ((0, 0), (1, 0)))[subject, period]
    y, exposure, x, sign = (
        (y - centre) / spread,
        a.sum(1),
        x[subject, period],
        2 * a[subject, period] - 1,
    )

    def by_subject(theta: np.ndarray) -> np.ndarray:
        mean, psi, log_sd, constant, carry, signal, log_noise, slope = theta[:8]
        h = y - psi * exposure
        marker = (x - constant - carry * previous - signal * h[subject]) * np.exp(-log_noise)
        staying = theta[8:][period] + slope * x + ALPHA3 * spread * h[subject]
        rows = marker**2 / 2 + log_noise + np.log1p(np.exp(sign * staying))
        return np.bincount(subject, rows) + ((h - mean) * np.exp(-log_sd)) ** 2 / 2 + log_sd

    def slopes(function: object, theta: np.ndarray, step: float) -> np.ndarray:
        steps = step * np.eye(len(theta))
        return np.array([function(theta + h) - function(theta - h) for h in steps]) / (2 * step)

    def loss(theta: np.ndarray) -> float:
        return by_subject(theta).mean()

    theta = minimize(loss, [0.0] * 8 + [3.0] * a.shape[1], method="BFGS").x
    scores, steps = slopes(by_subject, theta, 1e-5), 1e-5 * np.eye(len(theta))
    middle, single = loss(theta), [loss(theta + h) for h in steps]
    hessian = np.zeros((len(theta),) * 2)
    for i, j in zip(*np.tril_indices(len(theta)), strict=True):
        hessian[i, j] = hessian[j, i] = (
            loss(theta + steps[i] + steps[j]) - single[i] - single[j] + middle
        )
    influence = np.linalg.solve(hessian / 1e-10, scores)[:2] / len(y)
    return theta[:2] * spread + [centre, 0], np.linalg.norm(influence, axis=1) * spread


def sandwich() -> Times:
    study = jc.simulate.equivalence_trial(20_000, periods=12, stopping=0.5, alpha3=ALPHA3)
    estimator = jc.MarginalLikelihood(
        covariates={"x": "lag(x)"}, blip="1", propensity="C(time) + x", alpha3=ALPHA3
    )
    data = study.data()
    first, compiled, fit = first_and_compiled(lambda: estimator.fit(data))
    x, a, y = (study.frame[name].to_numpy(float).reshape(-1, 12) for name in "xay")
    seconds, (estimate, se) = timed(lambda: peer(x, a, y[:, -1]), 2)
    labels = ["mean", "psi[Intercept]"]
    np.testing.assert_allclose(fit.params[labels], estimate, rtol=1e-3)
    np.testing.assert_allclose(fit.se[labels], se, rtol=1e-2)
    return Times(seconds, first, compiled)
