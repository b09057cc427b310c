"""The default stack: a super learner (van der Laan, Polley and Hubbard 2007) of three members."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.optimize import nnls
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler

from jaxcausal.processes.learners.predictors import fitted

INNER_FOLDS = 3
KNOTS = 6
MOST_INTERACTING = 15  # features, beyond which their products are left to the trees
BOOSTING = {"max_iter": 50, "learning_rate": 0.15, "max_depth": 3, "early_stopping": False}


def ridge_logistic(penalty: float) -> LogisticRegression:
    """scikit-learn calls the penalty `alpha` from version 1.10, and its inverse `C` before."""
    model = LogisticRegression(solver="newton-cholesky")
    if "alpha" in model.get_params():
        return model.set_params(alpha=penalty)
    return model.set_params(C=1 / penalty if penalty else np.inf)


def _on_arrays(transformer: Any) -> Any:
    """Its results are arrays, even if the user has asked scikit-learn for data frames."""
    return transformer.set_output(transform="default")


class _SuperLearner(BaseEstimator):
    """The members' weights are not negative, sum to 1, and minimise the cross-validated squared
    error. Its inner folds keep each of the `groups` together."""

    def __init__(self, random_state: int | None = None) -> None:
        self.random_state = random_state

    def _members(self) -> list[Any]:
        """The unfitted members, one for each of the `_bases`."""
        raise TypeError(f"{type(self).__name__} has no members")

    def _bases(self, features: np.ndarray) -> list[np.ndarray]:
        scaled = self.scaler_.transform(features)
        smooth = [scaled if self.products_ is None else self.products_.transform(scaled)]
        if self.continuous_.any():
            smooth.append(3 * self.splines_.transform(scaled[:, self.continuous_]))  # of order 1
        return [scaled, np.hstack(smooth), features]

    def fit(
        self,
        X: np.ndarray,
        y: np.ndarray,
        sample_weight: np.ndarray | None = None,
        groups: np.ndarray | None = None,
    ) -> Self:
        self.scaler_ = _on_arrays(StandardScaler()).fit(X)
        scaled, self.products_ = self.scaler_.transform(X), None
        if X.shape[1] <= MOST_INTERACTING:
            products = PolynomialFeatures(interaction_only=True, include_bias=False)
            self.products_ = _on_arrays(products).fit(scaled)
        self.continuous_ = np.array([len(np.unique(column)) > KNOTS for column in X.T])
        if self.continuous_.any():
            self.splines_ = _on_arrays(SplineTransformer(KNOTS)).fit(scaled[:, self.continuous_])
        levels = 0
        if isinstance(self, ClassifierMixin):
            self.classes_, y = np.unique(y, return_inverse=True)
            levels = len(self.classes_)
        members = list(zip(self._members(), self._bases(X), strict=True))

        def train(member: Any, basis: np.ndarray, rows: Any) -> Any:
            weights = None if sample_weight is None else sample_weight[rows]
            return fitted(clone(member), basis[rows], y[rows], weights, levels=levels)

        units = np.unique(np.arange(len(y)) if groups is None else groups, return_inverse=True)[1]
        folds = np.random.default_rng(self.random_state).permutation(units.max() + 1)[units]
        folds %= INNER_FOLDS
        self.weights_ = np.eye(len(members))[0]  # with too few units to compare the members
        if units.max() + 1 >= 2 * INNER_FOLDS:
            errors = np.zeros((len(members), len(y), max(levels, 1)))
            for held in (folds == k for k in range(INNER_FOLDS)):
                for error, (member, basis) in zip(errors, members, strict=True):
                    error[held] = train(member, basis, ~held)(basis[held])
            errors -= np.eye(levels)[y] if levels else y[:, None]
            errors *= 1.0 if sample_weight is None else np.sqrt(sample_weight)[:, None]
            self.weights_ = _convex_weights(errors.reshape(len(members), -1))
        self.predictors_ = {
            i: train(*members[i], slice(None)) for i in np.flatnonzero(self.weights_)
        }
        return self

    def _average(self, features: np.ndarray) -> np.ndarray:
        bases = self._bases(features)
        each = [self.weights_[i] * predict(bases[i]) for i, predict in self.predictors_.items()]
        return np.sum(each, axis=0)


def _convex_weights(errors: np.ndarray) -> np.ndarray:
    """The convex combination of the members' errors that has the least norm."""
    errors = errors / max(np.linalg.norm(errors, axis=1).max(), 1e-300)
    weights = nnls(np.vstack([errors.T, np.ones(len(errors))]), np.r_[0 * errors[0], 1.0])[0]
    return weights / weights.sum()


class StackedRegressor(RegressorMixin, _SuperLearner):
    def _members(self) -> list[Any]:
        trees = HistGradientBoostingRegressor(**BOOSTING, random_state=self.random_state)
        return [Ridge(1e-3), RidgeCV(np.geomspace(0.01, 1000, 6)), trees]

    def predict(self, X: np.ndarray) -> np.ndarray:
        return self._average(X)[:, 0]


class StackedClassifier(ClassifierMixin, _SuperLearner):
    def _members(self) -> list[Any]:
        trees = HistGradientBoostingClassifier(**BOOSTING, random_state=self.random_state)
        return [ridge_logistic(1.0), ridge_logistic(1 / 0.3), trees]

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return self._average(X)
