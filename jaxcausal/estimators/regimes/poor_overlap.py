"""The keywords `population`, `trim` and `truncate`: what they allow, and what they are told as."""

from __future__ import annotations

import dataclasses
import functools
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.layout import Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.regimes.equations import RegimeWeights
from jaxcausal.keywords import Population
from jaxcausal.processes.treatment.chances import SEPARATED, Treatment
from jaxcausal.processes.weights.population import (
    POPULATION,
    ROUNDING,
    Tilt,
    independent_units,
    nobody_follows,
    require_population,
)
from jaxcausal.processes.weights.quantiles import TRUNCATION_BY_PERIOD
from jaxcausal.processes.weights.restraint import RESTRAINED_WEIGHTS, Restraint
from jaxcausal.processes.weights.truncation import Truncation, truncation_note, truncation_quantiles
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ETA


def trim_keyword() -> Any:
    return keyword(converter=_checked_trim)


def _checked_trim(name: str, value: object) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 <= float(value) < 0.5
    ):
        raise SpecificationError(
            f"{name}={value!r} must be one probability below 0.5. For example, 0.05 keeps those "
            "whose propensities are all from 0.05 to 0.95."
        )
    return float(value)


class PoorOverlap(NamedTuple):
    population: Population
    trim: float | None
    truncate: Truncation

    @property
    def tilts(self) -> bool:
        """Whether the propensity decides whom the estimate is for."""
        return self.population == "overlap" or bool(self.trim)

    @property
    def _tilting(self) -> str:
        return "population='overlap'" if self.population == "overlap" else "trim="

    def validate(self, structural: str | None, *, learned: bool = False) -> None:
        """`learned` says that a learner gives the propensity."""
        if self.tilts and structural is not None:
            raise SpecificationError(
                f"Give {self._tilting} or structural=, not both. For the mean in a subgroup of "
                "that population, use among=."
            )
        if self.tilts and learned:
            raise SpecificationError(
                f"With {self._tilting} the propensity defines the population, and the interval "
                "cannot allow for a Learner's error in that. Give propensity= a formula; outcome= "
                "may still be a Learner. Or keep everyone, and use bound= or truncate=."
            )

    def tilt(self, cohort: Members) -> Tilt | None:
        """For one arm, on either layout."""
        if not self.tilts:
            return None
        if len(cohort.subjects.arms) > 1:
            raise SpecificationError(
                f"Each arm has its own propensity model, so {self._tilting} would pick different "
                "kinds of subject in each, and the arms could not be compared. To compare regimes, "
                "leave out arm= and put the arm in the models. Or keep everyone, with truncate=."
            )
        margins = np.zeros(len(cohort.members)) if self.trim else None
        return Tilt(
            overlap=self.population == "overlap",
            trim=self.trim or None,
            margins=margins,
            units=independent_units(cohort),
        )

    def restraint(self, support: RegimeSupport, setup: Setup, tag: str) -> Restraint | None:
        """For one arm of a Panel under one regime."""
        cohort, shares = support.cohort, truncation_quantiles(self.truncate)
        tilt = self.tilt(cohort)
        if tilt is None and shares is None:
            return None
        if tilt is not None:
            self._require_first_choice(cohort)
            setup.checks.of_solution.append(functools.partial(_require_followers, support, setup))
        if shares is not None:
            note = functools.partial(_note_truncation, support, setup, tag, shares)
            setup.checks.of_solution.append(note)
        return Restraint(tilt=tilt, truncation=shares, units=independent_units(cohort))

    def needed(self, known: np.ndarray) -> np.ndarray:
        """Stated chances, with 1 in place of each for the subjects whom the tilt leaves out."""
        if not self.tilts:
            return known
        return np.where(
            known[:, :, :1].min(axis=0) <= (self.trim or 0.0) * (1 - ROUNDING), 1.0, known
        )

    def _require_first_choice(self, cohort: Cohort) -> None:
        first = cohort.distinct(cohort.coded[cohort.present[:, 0], 0])
        if len(first) < max(len(cohort.levels), 2):
            had = ", ".join(map(cohort.coding.name, first))
            raise SpecificationError(
                f"{self._tilting} is about the choice among all the treatments in the first "
                f"period, but column {cohort.roles.exposure!r} then has only {had}. Start "
                "follow-up when the treatment is chosen, or keep everyone, with truncate=."
            )


class _TiltAlone(Model):
    propensity: Treatment
    tilt: Tilt

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        chances = jnp.asarray(self.propensity.chances(solve, weights[:, None]))
        return (weights @ self.tilt.of(solve, chances[:, :, 0], weights).h)[None]


def for_eta(support: RegimeSupport, setup: Setup, weights: RegimeWeights) -> RegimeSupport:
    """With the fitted tilt, on which it depends how far eta can move a bounded outcome."""
    cohort, tilt = support.cohort, None if weights.restraint is None else weights.restraint.tilt
    if tilt is None or ETA not in setup.active or not setup.will_fit:
        return support
    model = _TiltAlone(propensity=weights.propensity, tilt=tilt)
    found = Problem(model, cohort.subjects.weights[cohort.members], cohort.devices).roots({})
    require_population(found, setup, cohort)
    return dataclasses.replace(support, tilt=found.notes[POPULATION]) if found.solved else support


def _require_followers(support: RegimeSupport, setup: Setup, solution: Solution) -> tuple[()]:
    """Some of the population must follow the regime for as long as any of it is left."""
    cohort, counted = support.cohort, support.counted
    carries = solution.notes[RESTRAINED_WEIGHTS] > SEPARATED
    followed = cohort.by_period(counted & carries) > 0
    for period in np.flatnonzero(~followed)[:1]:
        if period and cohort.endings is not None:
            ended = cohort.ends_in(Ending.EVENT) | cohort.ends_in(Ending.COMPETING)
            if not cohort.any((counted & carries & ~ended)[:, period - 1]):
                break  # the last of them had an event, so nobody is left to stand for
        reason = nobody_follows(cohort.period(period))
        reason += " Or read the result earlier, with horizon=." * bool(period)
        if support.last is None or period <= support.last:
            raise IdentificationError(reason)
        setup.checks.unsupported.append((int(period), reason))
    return ()


def _note_truncation(
    support: RegimeSupport, setup: Setup, tag: str, shares: np.ndarray, solution: Solution
) -> tuple[()]:
    cohort, last = support.cohort, -1 if support.last is None else support.last
    limits, changed = solution.notes[TRUNCATION_BY_PERIOD.in_arm(tag)]
    note = truncation_note(shares, limits[0, last], cohort.count(changed[:, last]))
    if (periods := len(cohort.periods)) > 1:
        note += f" That is{cohort.period(last % periods)}; each period has its own quantiles."
    setup.account.notes.append(note)
    return ()
