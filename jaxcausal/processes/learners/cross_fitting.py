"""Cross-fitting: each subject's predictions come from learners trained on the other folds."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib.util
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import S, changed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.progress import progress_bar
from jaxcausal.errors import IdentificationError, JaxCausalError, SpecificationError
from jaxcausal.formulas.learner import Learner, has_method, holds_learner
from jaxcausal.formulas.regression import PeriodFormulas, Regression
from jaxcausal.processes.learners import learning, predictors
from jaxcausal.processes.learners.checks import record_loss
from jaxcausal.processes.learners.folds import Folds
from jaxcausal.processes.learners.metadata import takes_weights
from jaxcausal.processes.period_formulas import require_one_for_each_period
from jaxcausal.wording import counted

T = TypeVar("T")

KEYWORDS = ("propensity", "censoring", "competing", "outcome")
LEAST_CHANCE = 1e-6  # a learner may give 0 to what then happens


class Learned(Regression):
    """A `Learner` with the folds of one fit. Checks read its features as they read any formula."""

    learners: tuple[Learner, ...]
    folds: Folds
    found: dict[Any, np.ndarray]  # chances that are already learned, which the regimes share

    def __init__(self, learners: Sequence[Learner], folds: Folds) -> None:
        formulas = [learner.formula for learner in learners]
        super().__init__(formulas if isinstance(self, PeriodFormulas) else formulas[0])  # type: ignore
        self.__dict__.update(learners=tuple(learners), folds=folds, found={})

    def in_period(self, period: int) -> Learner:
        return self.learners[period if isinstance(self, PeriodFormulas) else 0]

    def __str__(self) -> str:
        return f"{' | '.join(map(repr, self.learners))}, cross-fitted in {self.folds.count} folds"


class LearnedByPeriod(Learned, PeriodFormulas):
    """A list with a `Learner` for each period."""


def with_folds(estimator: S, data: Panel, folds: int | str, seed: int) -> S:
    """The specification with each `Learner` checked, and made a `Learned`."""
    models = {name: getattr(estimator, name) for name in KEYWORDS}
    if not (models := {name: model for name, model in models.items() if holds_learner(model)}):
        return estimator
    if importlib.util.find_spec("sklearn") is None:
        raise SpecificationError("A Learner needs scikit-learn: pip install 'jaxcausal[learn]'.")
    split, changes = Folds.of(data._cohort(None), folds, seed), {}
    for name, model in models.items():
        listed = not isinstance(model, Learner)
        if listed:
            require_one_for_each_period(name, model, data)
        for learner in model if listed else [model]:
            _check(name, learner, data)
        changes[name] = LearnedByPeriod(model, split) if listed else Learned([model], split)
    return changed(estimator, **changes)


def _check(name: str, learner: Learner, data: Panel) -> None:
    if not isinstance(learner, Learner):
        raise SpecificationError(f"{name}= mixes Learners and formulas. Use one kind throughout.")
    estimator, weights = learner.estimator, data._subjects.weights
    if isinstance(estimator, str):
        return
    if predictors.is_classifier(estimator) and not has_method(estimator, "predict_proba"):
        raise SpecificationError(
            f"The {name} model needs probabilities, but {learner!r} has no predict_proba. Wrap it "
            "in scikit-learn's CalibratedClassifierCV."
        )
    if np.ptp(weights[weights > 0]) and not takes_weights(estimator):
        raise SpecificationError(
            f"The data have the sampling weights {data._roles.weights!r}, but they cannot reach "
            f"{learner!r}, the {name} model. Choose an estimator whose fit takes sample_weight."
        )


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Trains the learners of one model on the subjects of one cohort."""

    name: str
    place: str
    seed: int
    fold: np.ndarray  # of each subject
    unit: np.ndarray  # each subject's cluster, or the subject
    sampling: np.ndarray | None  # None if the weights are equal
    will_fit: bool  # if not, a constant stands in for each learner

    @classmethod
    def of(cls, cohort: Cohort, setup: Setup, name: str, folds: Folds) -> Trainer:
        subjects, members = cohort.subjects, cohort.members
        sampling = subjects.weights[members] if np.ptp(subjects.weights[members]) else None
        fold, unit = folds.of_subject[members], subjects.sample.units[members]
        return cls(name, cohort.place, folds.seed, fold, unit, sampling, setup.will_fit)

    def trained(
        self,
        learner: Learner,
        terms: Sequence[str],
        features: np.ndarray,
        response: np.ndarray,
        subject: np.ndarray,
        when: str = "",
        levels: int = 0,
    ) -> predictors.Predictor:
        """From rows by terms, with the `subject` of each row. `levels` is as in `fitted`."""
        if not len(response):
            raise IdentificationError(
                f"All the rows for the {self.name} model{self.place}{when} lie in one fold, so "
                "nobody is left on whom to train its learner. There are too few to cross-fit."
            )
        weights = None if self.sampling is None else self.sampling[subject]
        if not self.will_fit:
            return predictors.constant(response, weights, levels)

        def explained(step: Callable[..., T], rows: np.ndarray) -> T:
            try:
                return step(pd.DataFrame(rows, columns=list(terms)) if by_name else rows)
            except (JaxCausalError, Warning, MemoryError):
                raise
            except Exception as error:
                raise SpecificationError(
                    f"The {self.name} model{self.place}{when}, {learner!r}, failed when trained on "
                    f"{counted(len(response), 'row')}. {type(error).__name__}: {error}"
                ) from error

        estimator = learning.fresh_copy(learner.estimator, self.seed, classifies=levels > 0)
        by_name, groups = learning.selects_columns(estimator), self.unit[subject]
        predictor = explained(
            lambda x: predictors.fitted(
                estimator, x, response, weights, levels=levels, groups=groups
            ),
            features,
        )

        def predict(rows: np.ndarray) -> np.ndarray:
            found = explained(predictor, rows) if len(rows) else np.zeros((0, max(levels, 1)))
            if not np.isfinite(found).all():
                raise SpecificationError(
                    f"The {self.name} model{self.place}{when}, {learner!r}, gave predictions that "
                    "are not finite."
                )
            return found

        return predict

    def run(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        results = []
        with progress_bar(len(jobs), f"Learning the {self.name} model", None) as bar:
            for result in learning.on_all_cores(jobs):
                results.append(result)
                bar.update()
        return results


def learned_chances(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: Learned,
    rows: np.ndarray,
    taken: np.ndarray,
    levels: int,
) -> np.ndarray:
    """Levels by subjects by periods, for the levels `taken`. Outside `rows` those are certain."""
    rows, taken = rows & cohort.present, taken.astype(int)
    key = name, cohort.arm, hashlib.sha256(np.where(rows, taken, -1).tobytes()).digest()
    if key not in model.found:
        trainer = Trainer.of(cohort, setup, name, model.folds)
        model.found[key] = _out_of_fold(cohort, trainer, model, rows, taken, levels)
    both = np.maximum(model.found[key], LEAST_CHANCE)
    losses = -np.log(np.take_along_axis(both, taken[None, None], 1)[:, 0])
    record_loss(cohort, setup, name, str(model), "log loss", rows, *losses)
    return np.where(rows, both[0], taken == np.arange(levels)[:, None, None])


def _out_of_fold(
    cohort: Cohort,
    trainer: Trainer,
    model: Learned,
    rows: np.ndarray,
    taken: np.ndarray,
    levels: int,
) -> np.ndarray:
    """The learner's chances, and then those of a constant, by level, subject and period."""
    pools = [(model.in_period(0), rows, "")]
    if isinstance(model, PeriodFormulas):
        periods = np.flatnonzero(rows.any(axis=0)).tolist()
        pools = [
            (model.in_period(m), cohort.in_period(m, rows[:, m]), cohort.period(m)) for m in periods
        ]
    jobs, places = [], []
    for learner, cells, when in pools:
        views, (subject, period) = [(cells, None)], np.nonzero(cells)
        matrix = cohort.matrices(learner.formula, views, trainer.name, each_period=True)[1][0]
        skip = int(matrix.names[:1] == ("Intercept",))
        pool = (learner, matrix.names[skip:], matrix.columns[skip:].T, taken[cells], subject, when)
        for fold in np.unique(trainer.fold[subject]):
            held = trainer.fold[subject] == fold
            jobs.append(functools.partial(_one_fold, trainer, held, levels, *pool))
            places.append((subject[held], period[held]))
    found = np.ones((*rows.shape, 2, levels))
    for place, chances in zip(places, trainer.run(jobs), strict=True):
        found[place] = chances
    return found.transpose(2, 3, 0, 1)


def _one_fold(
    trainer: Trainer,
    held: np.ndarray,
    levels: int,
    learner: Learner,
    terms: Sequence[str],
    features: np.ndarray,
    taken: np.ndarray,
    subject: np.ndarray,
    when: str,
) -> np.ndarray:
    training = (learner, terms, features[~held], taken[~held], subject[~held], when, levels)
    each = (trainer, dataclasses.replace(trainer, will_fit=False))
    return np.stack([one.trained(*training)(features[held]) for one in each], axis=1)
