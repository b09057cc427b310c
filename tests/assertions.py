"""Assertions that many estimators' tests share."""

import numpy as np
import pandas as pd


def assert_matches(fit, labels, entry):
    """The fit agrees with another program's estimates and plain sandwich errors."""
    np.testing.assert_allclose(fit.params[labels], entry["estimate"], rtol=1e-5)
    np.testing.assert_allclose(fit.sandwich().se[labels], entry["se"], rtol=1e-4)


def errors_in_se(fit, truth):
    labels = [label for label in truth.index if label in fit.params.index]
    assert labels
    return (fit.params[labels] - truth[labels]) / fit.se[labels]


def assert_recovers(fit, truth):
    """Every estimate with a known truth is within 3.5 standard errors of it."""
    errors = errors_in_se(fit, pd.Series(truth))
    assert errors.abs().max() < 3.5, errors


def assert_biased(fit, truth):
    """Some estimate is more than 5 standard errors from its truth."""
    errors = errors_in_se(fit, pd.Series(truth))
    assert errors.abs().max() > 5, errors


def assert_same(fit, other, rtol=1e-7):
    np.testing.assert_allclose(fit.params, other.params, rtol=rtol, atol=rtol * fit.se.min())
    np.testing.assert_allclose(fit.se, other.se, rtol=10 * rtol)


def assert_covers(one_study, label, truth, studies=150):
    """`one_study(seed)` gives 95% intervals that cover, within 3.3 binomial standard errors."""
    limits = pd.DataFrame([one_study(seed).conf_int().loc[label] for seed in range(studies)])
    coverage = ((limits["lower"] <= truth) & (truth <= limits["upper"])).mean()
    assert abs(coverage - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / studies), coverage


def stacked_sandwich(equations, theta):
    """The root and standard errors of `equations(theta)`, subjects by equations, in plain NumPy."""

    def jacobian(theta):
        steps = np.diag(1e-6 * np.maximum(1, np.abs(theta)))
        slopes = [
            (equations(theta + h) - equations(theta - h)).sum(0) / (2 * h.sum()) for h in steps
        ]
        return np.array(slopes).T

    theta = np.array(theta, float)
    for _ in range(50):
        step = np.linalg.solve(jacobian(theta), equations(theta).sum(axis=0))
        theta -= step
        if np.abs(step).max() < 1e-10:
            break
    influence = np.linalg.solve(jacobian(theta), equations(theta).T)
    return theta, np.sqrt((influence**2).sum(axis=1))
