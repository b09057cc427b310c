"""Taking sampling weights and groups to the parts of a scikit-learn estimator that need them.

scikit-learn has two ways: keywords such as `step__sample_weight`, and metadata routing.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jaxcausal.formulas.learner import SupervisedEstimator


class Trainable(SupervisedEstimator, Protocol):
    """Our own copy of a learner. Only a classifier has `predict_proba`."""

    def fit(self, X: Any, y: Any, **metadata: Any) -> Any: ...

    def predict(self, X: Any) -> Any: ...

    def predict_proba(self, X: Any) -> Any: ...


@runtime_checkable
class _CrossValidating(Protocol):
    cv: Any  # a splitter, a number of folds, or the folds themselves


def parts_of(thing: Any) -> Iterator[Any]:
    """An estimator with its steps, members and splitters, and the candidates of a search."""
    if isinstance(thing, dict | list | tuple):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from parts_of(item)
    elif not isinstance(thing, type):
        yield thing
        if hasattr(thing, "get_params"):
            yield from parts_of(thing.get_params(deep=False))


def weight_keyword(estimator: SupervisedEstimator) -> str | None:
    """The argument of `fit` that takes weights to every part that predicts, if there is one."""
    from sklearn.pipeline import Pipeline

    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        return (keyword := weight_keyword(last)) and f"{name}__{keyword}"
    parts: list[Any] = [
        getattr(estimator, x, None) for x in ("estimator", "regressor", "final_estimator")
    ]
    parts += [member for _, member in getattr(estimator, "estimators", None) or ()]
    inner = {weight_keyword(part) for part in parts if hasattr(part, "fit")}
    arguments = inspect.signature(estimator.fit).parameters
    if "sample_weight" in arguments or hasattr(estimator, "estimators"):
        return "sample_weight" if inner <= {"sample_weight"} else None
    passes_on = any(x.kind is x.VAR_KEYWORD for x in arguments.values())  # as a grid search does
    return inner.pop() if passes_on and len(inner) == 1 else None


def takes_weights(estimator: SupervisedEstimator) -> bool:
    return weight_keyword(estimator) is not None or _routes_weights(estimator)


def fit_with_metadata(
    estimator: Trainable,
    features: Any,
    response: np.ndarray,
    weights: np.ndarray | None,
    groups: np.ndarray | None,
) -> None:
    """Fit with weights and groups: by routing if it is set up or needed, and else by keywords."""
    import sklearn

    metadata: dict[str, Any] = {}
    if groups is not None:
        _split_in_advance(estimator, features, response, groups)
    routes = groups is not None and _requests(estimator, "groups")
    if routes or "groups" in inspect.signature(estimator.fit).parameters:
        metadata["groups"] = groups
    if weights is None:
        routes |= sklearn.get_config()["enable_metadata_routing"]
    else:
        routes |= _routes_weights(estimator)
        keyword = None if routes else weight_keyword(estimator)
        metadata[keyword or "sample_weight"] = weights / weights.mean()
    with sklearn.config_context(enable_metadata_routing=routes):
        estimator.fit(features, response, **metadata)


def _split_in_advance(
    estimator: object, features: Any, response: np.ndarray, groups: np.ndarray
) -> None:
    """Give the outermost grouped splitter's folds to its owner. Inner ones need routing."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.metadata_routing import get_routing_for_object

    if isinstance(estimator, Pipeline):
        for _, step in estimator.steps:
            _split_in_advance(step, features, response, groups)
    if not (isinstance(estimator, _CrossValidating) and hasattr(estimator.cv, "split")):
        return
    if get_routing_for_object(estimator.cv).consumes("split", ["groups"]):
        estimator.cv = list(estimator.cv.split(features, response, groups))


def _routes_weights(estimator: SupervisedEstimator) -> bool:
    """Whether the user has requested the weights for every part that predicts."""
    predictors = [x for x in parts_of(estimator) if hasattr(x, "fit") and hasattr(x, "predict")]
    return all(_requests(x, "sample_weight") for x in (estimator, *predictors))


def _requests(estimator: SupervisedEstimator, name: str) -> bool:
    import sklearn
    from sklearn.utils.metadata_routing import get_routing_for_object

    with sklearn.config_context(enable_metadata_routing=True):
        try:
            return bool(get_routing_for_object(estimator).consumes("fit", [name]))
        except NotImplementedError:  # a few estimators do not route
            return False
