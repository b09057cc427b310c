"""Training copies of a scikit-learn estimator. scikit-learn is imported only when one is used."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeVar

from jaxcausal.formulas.learner import SupervisedEstimator
from jaxcausal.processes.learners.metadata import Trainable, parts_of
from jaxcausal.shared_state import filters_restored

T = TypeVar("T")


def fresh_copy(
    estimator: SupervisedEstimator | Literal["default"], seed: int, *, classifies: bool
) -> Trainable:
    """An unfitted copy, with the seed wherever `random_state` was left at None."""
    from sklearn.base import clone

    if isinstance(estimator, str):
        from jaxcausal.processes.learners.super_learner import StackedClassifier, StackedRegressor

        return (StackedClassifier if classifies else StackedRegressor)(seed)
    copy = clone(estimator)
    for part in parts_of(copy):
        if getattr(part, "random_state", seed) is None:
            part.random_state = seed
    return copy


def selects_columns(estimator: SupervisedEstimator) -> bool:
    """Whether it may ask for its features by name."""
    from sklearn.compose import ColumnTransformer

    return any(isinstance(x, ColumnTransformer) for x in parts_of(estimator))


@functools.cache
def _thread_pools() -> Any:
    """The thread pools of OpenMP and BLAS, once scikit-learn has loaded them."""
    import sklearn  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def on_all_cores(jobs: Sequence[Callable[[], T]]) -> Iterator[T]:
    """The jobs' results in order. They run on threads, unless `joblib.parallel_config` says not."""
    import joblib
    import sklearn

    threads, config = max(1, joblib.cpu_count() // len(jobs)), sklearn.get_config()

    def run(job: Callable[[], T]) -> T:
        limit = _thread_pools().select(user_api="openmp").limit(limits=threads)
        with limit, sklearn.config_context(**config):  # both are this thread's own
            return job()

    workers = min(len(jobs), joblib.cpu_count())
    parallel = joblib.Parallel(workers, prefer="threads", return_as="generator")
    # Learners change the warning filters as they run, and threads would leave them changed.
    with filters_restored(), _thread_pools().select(user_api="blas").limit(limits=threads):
        yield from parallel(joblib.delayed(run)(job) for job in jobs)
