"""Iterated outcome regressions by a `Learner`.

Each fold runs the whole recursion on the other folds' subjects, so nothing that predicts for a
subject has seen that subject's outcome in any period.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import require_solved
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import EVERY_TIME
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import Note
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.regression import PeriodFormulas
from jaxcausal.models.iterated import LearnedRegressions, under_regime
from jaxcausal.processes.learners.checks import record_loss
from jaxcausal.processes.learners.cross_fitting import Learned, Trainer
from jaxcausal.processes.learners.metadata import takes_weights
from jaxcausal.processes.learners.predictors import Predictor, is_classifier
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.treatment.panel import regime_chances
from jaxcausal.regimes.support import RegimeSupport

# Subjects by periods by levels: the chance of each treatment under usual care.
USUAL_CHANCES = Note[Array]("chances")


@dataclasses.dataclass(frozen=True)
class Recursion:
    """The regressions' inputs. Masks and values are subjects by periods."""

    model: Learned
    terms: Sequence[str]
    stacks: Sequence[np.ndarray]  # periods by terms by subjects: as taken, then at each setting
    needed: Sequence[np.ndarray]  # the rows in which each of those is read
    fit: np.ndarray
    chances: np.ndarray | None  # of the settings, under a random regime
    sweep: bool
    limits: tuple[float, float]  # within which predictions must lie
    last_is_recorded: bool

    def cross_fitted(
        self, cohort: Cohort, setup: Setup, name: str, whom: str
    ) -> LearnedRegressions:
        trainer, last = Trainer.of(cohort, setup, name, self.model.folds), len(cohort.periods) - 1
        horizons = list(range(last + 1)) if EVERY_TIME in setup.active else [last]
        if cohort.endings is None:
            ends, values = np.zeros_like(self.fit), np.zeros(self.fit.shape)
            values[:, last] = cohort.outcome
        else:
            values = cohort.counts
            ends = cohort.ends_in(Ending.EVENT) | cohort.ends_in(Ending.COMPETING)
        self._check_classifiers(cohort, name)
        whens = [cohort.period(m) for m in range(last + 1)]
        one = functools.partial(self._one_fold, trainer, ends, values, cohort.present, whens)
        pairs = [(i, fold) for i in range(len(horizons)) for fold in np.unique(trainer.fold)]
        jobs = [functools.partial(one, horizons[i], trainer.fold == fold) for i, fold in pairs]
        found = np.zeros((len(horizons), len(self.stacks) + 2, *self.fit.shape))
        for (i, fold), result in zip(pairs, trainer.run(jobs), strict=True):
            found[i][:, trainer.fold == fold] = result
        rows = self.fit & (np.arange(last + 1) <= last - self.last_is_recorded)
        description = f"{self.model}, by period, on {whom}"
        record_loss(cohort, setup, name, description, "squared error", rows, *found[-1, -2:])
        return LearnedRegressions(predictions=found[:, :-2], horizons=np.array(horizons))

    def _one_fold(
        self,
        trainer: Trainer,
        ends: np.ndarray,
        values: np.ndarray,
        present: np.ndarray,
        whens: Sequence[str],
        last: int,
        held: np.ndarray,
    ) -> np.ndarray:
        """For those `held` out: the predictions, their squared errors, and a constant's."""
        found, later = np.zeros((len(self.stacks) + 2, *self.fit.shape)), np.zeros(len(held))
        if self.last_is_recorded:
            found[:-2, :, last] = later = np.nan_to_num(values[:, last])
        for m in reversed(range(last + 1 - self.last_is_recorded)):
            used = np.arange(len(self.terms))
            if self.sweep or isinstance(self.model, PeriodFormulas):  # some are other periods'
                used = np.flatnonzero(np.any([stack[m].any(axis=1) for stack in self.stacks], 0))
            features, rows = [stack[m][used].T for stack in self.stacks], self.fit[:, m]
            response = np.where(ends[:, m], 0.0, later)
            train = functools.partial(self._trained, trainer, m, whens[m], used, features[0])
            if m < last and np.any(stops := rows & ~ends[:, m] & ~present[:, m + 1]):
                # Those who go on stand for those whose rows stop after this period.
                onward = train(response, rows & ~ends[:, m] & ~stops & ~held)
                response[stops] = onward(features[0][stops])[:, 0]
            response += values[:, m]
            predict = train(response, rows & ~held)
            for means, view, needed in zip(found[:-2, :, m], features, self.needed, strict=True):
                means[needed[:, m]] = predict(view[needed[:, m]])[:, 0]
            found[:-2, :, m] = found[:-2, :, m].clip(*self.limits)
            found[-2, :, m] = (response - found[0, :, m]) ** 2
            found[-1, :, m] = (response - response[rows & ~held].mean()) ** 2
            chances = None if self.chances is None else self.chances[:, :, m]
            later = under_regime(found[:-2, :, m], chances)
        return found[:, held]

    def _trained(
        self,
        trainer: Trainer,
        period: int,
        when: str,
        used: np.ndarray,
        features: np.ndarray,
        response: np.ndarray,
        rows: np.ndarray,
    ) -> Predictor:
        learner, terms = self.model.in_period(period), [self.terms[j] for j in used]
        subject = np.flatnonzero(rows)
        return trainer.trained(learner, terms, features[rows], response[rows], subject, when)

    def _check_classifiers(self, cohort: Cohort, name: str) -> None:
        last = len(cohort.periods) - 1 - self.last_is_recorded
        for m in range(last + 1):
            learner = self.model.in_period(m)
            if isinstance(learner.estimator, str) or not is_classifier(learner.estimator):
                continue
            if cohort.any(cohort.seen & ~np.isin(cohort.outcome, (0, 1))):
                raise SpecificationError(
                    f"The {name} model is the classifier {learner!r}, but the outcome "
                    f"{cohort.roles.outcome!r} is not 0 or 1. Use a regressor."
                )
            if m < last and not takes_weights(learner.estimator):
                raise SpecificationError(
                    f"Before the last period, the response of the {name} model is a probability. A "
                    f"classifier can learn that only if its fit takes sample_weight, and that of "
                    f"{learner!r} does not. Use a regressor."
                )


class _UsualCare(Model):
    treatment: Treatment

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        solve.note(
            USUAL_CHANCES, jnp.moveaxis(self.treatment.chances(solve, weights[:, None]), 0, 2)
        )
        return jnp.zeros(1)


def chances_in_advance(support: RegimeSupport, setup: Setup) -> np.ndarray | None:
    """A random regime's chance of each level. A mixed one needs its model of usual care fitted."""
    if not support.is_random:
        return None
    cohort, apart = support.cohort, Setup()
    regime = regime_chances(support, apart, "")
    if regime.observed is None or not setup.will_fit:
        return np.asarray(regime.rule)
    sampling = cohort.subjects.weights[cohort.members]
    solution = Problem(_UsualCare(treatment=regime.observed), sampling, cohort.devices).solve({})
    require_solved(solution, apart, cohort.place)
    return regime.h * regime.rule + (1 - regime.h) * np.moveaxis(
        solution.notes[USUAL_CHANCES], 2, 0
    )
