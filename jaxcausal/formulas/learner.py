"""A scikit-learn estimator in place of a formula."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, Protocol, TypeAlias

from jaxcausal.errors import SpecificationError, checked_keywords


class SupervisedEstimator(Protocol):
    """A scikit-learn regressor or classifier, or a pipeline or a stack that ends in one."""

    def fit(self, X: Any, y: Any) -> Any: ...

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Learner:
    """A scikit-learn estimator in place of a formula, in `TMLE` and `DoublyRobust`.

    It is cross-fitted, so each subject's predictions come from a copy that was trained on the other
    folds. The object that is given is never fitted or changed.

    As `propensity`, `censoring` or `competing`, one learner is pooled over the periods, so give it
    the time among its features, or give a list with a learner for each period. As `outcome` it is
    trained in each period, and on the regime's followers unless the treatment is a feature.

    Sampling weights reach it as `sample_weight`, through pipelines, searches and stacks, and a
    learner that cannot take them is refused. Metadata routing is respected. A splitter such as
    `GroupKFold` gets the subjects, or their clusters, as its groups. The folds are trained on
    threads. For processes, fit inside `joblib.parallel_config(backend="loky")`.

    Args:
        estimator: A regressor, a classifier, a pipeline or a stack. "default" is a weighted average
            of a linear model, splines with interactions, and boosted trees. A regressor always
            serves, and its chances are cut to lie from 0 to 1. A classifier serves as `outcome`
            before the last period only if it takes `sample_weight`, since its response is then a
            probability. A pipeline with a `ColumnTransformer` gets a data frame that is named by
            the formula's terms, and any other learner gets an array.
        formula: The features, in order, as in "x + z + lag(a)". There is no intercept among them.

    Example:
        >>> from sklearn.ensemble import RandomForestRegressor
        >>> trees = jc.Learner(RandomForestRegressor(min_samples_leaf=10, random_state=0), "x + z")
        >>> model = jc.DoublyRobust(propensity="x + z", outcome=trees, folds=3)
        >>> model.fit(jc.simulate.nonlinear_study(600).data()).params.index.tolist()
        ['mean']
    """

    estimator: SupervisedEstimator | Literal["default"]
    formula: str

    @checked_keywords
    def __init__(self, estimator: SupervisedEstimator | Literal["default"], formula: str) -> None:
        if isinstance(estimator, type):
            raise SpecificationError(
                f"Learner needs an estimator and not its class: write {estimator.__name__}()."
            )
        predicts = has_method(estimator, "predict") or has_method(estimator, "predict_proba")
        usable = predicts and hasattr(estimator, "fit") and hasattr(estimator, "get_params")
        if not (usable or (isinstance(estimator, str) and estimator == "default")):
            raise SpecificationError(
                "Learner needs a scikit-learn regressor or classifier, or the name 'default', "
                f"before its formula; not {estimator!r}."
            )
        if not isinstance(formula, str):
            raise SpecificationError(
                f"A Learner's features must be one formula, such as 'x + z', not {formula!r}. To "
                "give each period its own, use a list of Learners."
            )
        self.__dict__.update(estimator=estimator, formula=formula)

    def __repr__(self) -> str:
        return f"Learner({' '.join(repr(self.estimator).split())}, {self.formula!r})"


# One learner, or a list with one for each period.
Learners: TypeAlias = Learner | Sequence[Learner]


def has_method(estimator: object, name: str) -> bool:
    """A stack shows some of its methods only once it is fitted."""
    return hasattr(estimator, name) or hasattr(type(estimator), name)


def holds_learner(model: object) -> bool:
    return any(
        isinstance(x, Learner) for x in (model if isinstance(model, list | tuple) else [model])
    )


def no_learner(name: str) -> SpecificationError:
    return SpecificationError(
        f"The {name} model cannot be a Learner here. A learner converges more slowly than a "
        "regression, so its bias passes into the estimate and no standard error allows for it, "
        "unless the estimator is doubly robust in that model and cross-fits it. Use a formula, or "
        "give the Learner to jc.TMLE or jc.DoublyRobust as propensity=, censoring= or outcome=."
    )
