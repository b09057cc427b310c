"""Means or chances from any scikit-learn estimator, whether it regresses or classifies."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcausal.formulas.learner import SupervisedEstimator
from jaxcausal.processes.learners.metadata import Trainable, fit_with_metadata

# From features to a column of means, or to a column of chances for each level.
Predictor = Callable[[Any], np.ndarray]


def is_classifier(estimator: SupervisedEstimator) -> bool:
    from sklearn import base

    if hasattr(estimator, "predict_proba"):
        return True
    return isinstance(estimator, base.BaseEstimator) and bool(base.is_classifier(estimator))


def constant(response: np.ndarray, weights: np.ndarray | None, levels: int = 0) -> Predictor:
    """The mean, or the share of each level."""
    columns = np.eye(levels)[response] if levels else response[:, None]
    mean = np.average(columns, axis=0, weights=weights)
    return lambda features: np.tile(mean, (len(features), 1))


def fitted(
    estimator: Trainable,
    features: Any,
    response: np.ndarray,
    weights: np.ndarray | None,
    *,
    levels: int = 0,
    groups: np.ndarray | None = None,
) -> Predictor:
    """Train the estimator itself. With `levels`, the response holds positions among that many."""
    if np.ptp(response) == 0 or not features.shape[1]:
        return constant(response, weights, levels)
    if levels and not is_classifier(estimator):
        return _by_regression(estimator, features, response, weights, levels, groups)
    if not levels and is_classifier(estimator):
        return _by_classification(estimator, features, response, weights, groups)
    fit_with_metadata(estimator, features, response, weights, groups)
    if not levels:
        return lambda rows: np.asarray(estimator.predict(rows), float).reshape(len(rows), 1)
    return lambda rows: (
        np.asarray(estimator.predict_proba(rows)) @ np.eye(levels)[np.unique(response)]
    )


def _by_regression(
    estimator: Trainable, features: Any, taken: np.ndarray, weights: Any, levels: int, groups: Any
) -> Predictor:
    """Chances from a regressor: that of each level after the first is a mean."""
    from sklearn.base import clone

    each = [
        fitted(clone(estimator), features, (taken == level) * 1.0, weights, groups=groups)
        for level in range(1, levels)
    ]

    def predict(rows: Any) -> np.ndarray:
        later = np.hstack([one(rows) for one in each]).clip(0, 1)
        chances = np.column_stack([(1 - later.sum(axis=1)).clip(0), later])
        return chances / chances.sum(axis=1, keepdims=True)

    return predict


def _by_classification(
    estimator: Trainable, features: Any, shares: np.ndarray, weights: Any, groups: Any
) -> Predictor:
    """A mean from a classifier. A response between 0 and 1 counts in part as each."""
    shares = shares.clip(0, 1)
    taken = shares.astype(int)
    if not np.isin(shares, (0, 1)).all():
        parts = np.r_[1 - shares, shares] * (1 if weights is None else np.tile(weights, 2))
        kept = np.flatnonzero(parts > 0)
        taken, rows = np.divmod(kept, len(shares))
        features, weights = features.take(rows, axis=0), parts[kept]
        groups = None if groups is None else groups[rows]
    chances = fitted(estimator, features, taken, weights, levels=2, groups=groups)
    return lambda rows: chances(rows)[:, 1:]
