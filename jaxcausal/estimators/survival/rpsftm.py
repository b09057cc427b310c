"""The rank preserving structural failure time model, estimated from randomisation alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import show
from jaxcausal.data.histories import Histories
from jaxcausal.data.subjects import per_subject
from jaxcausal.engine.arrays import Array, by_subject, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    one_of,
)
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.estimators.survival.steps import crossing, search_grid
from jaxcausal.estimators.survival.switching import RPSFTMFit
from jaxcausal.nuisance.cox import fit_cox
from jaxcausal.nuisance.ranks import Ranking
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class Randomised(Model):
    """T(0) = time off treatment + exp(psi) time on it has the same law in both arms."""

    smooth: ClassVar[bool] = False

    off: Array
    on: Array
    event: Array
    end: Array  # infinite for those who are not recensored
    modifier: Array
    assigned: Array  # 1 in the experimental arm
    stratum: Array
    covariates: Array | None = by_subject(axis=1)  # None for the log-rank test
    grid: Array = shared()
    stratified: bool = static()

    def times(self, psi: Array, treated: Array = 0.0) -> tuple[Array, Array]:
        """Recensored times and events, had each subject been `treated` (0 or 1) throughout."""
        rate = jnp.exp(self.modifier * psi)
        time, limit = self.off + rate * self.on, self.end * jnp.minimum(1.0, rate)
        event = self.event & (time <= limit * (1 + 1e-13))
        return jnp.minimum(time, limit) / jnp.where(treated > 0, rate, 1.0), event

    def ranking(self, psi: Array, treated: Array, real: Array) -> Ranking:
        time, event = self.times(psi, treated)
        return Ranking.of(time, event & real, self.stratum)

    def columns(self, ranking: Ranking) -> Array:
        """The arm, then any covariates, in sorted order."""
        others = () if self.covariates is None else (self.covariates,)
        return jnp.concatenate([self.assigned[None] - 0.5, *others])[:, ranking.order]

    def statistic(self, solve: Solver, weights: Array, psi: Array) -> tuple[Array, Array]:
        """The score for the arm as a mean over subjects, and its model-based variance."""
        real = solve.uniform > 0
        ranking, count = self.ranking(psi, 0.0, real), real.sum()
        if self.covariates is None:
            score, variance = ranking.log_rank(weights * count, self.assigned, self.stratified)
            return score / count, variance / count**2
        sets, design, weights = ranking.risk_sets(), self.columns(ranking), weights[ranking.order]
        theta = jnp.append(0.0, fit_cox(solve, "covariates", sets, design[1:], weights))
        information = -jax.jacfwd(lambda theta: sets.score(design, theta, weights))(theta)
        rest = information[1:, 1:] + 1e-13 * jnp.eye(len(theta) - 1)
        explained = information[0, 1:] @ jnp.linalg.solve(rest, information[1:, 0])
        return sets.score(design, theta, weights)[0], (information[0, 0] - explained) / count

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        return self.statistic(solve, weights, psi[0])[0][None]

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        def function(psi: Array) -> Array:
            return self.statistic(solve.apart(), weights, psi)[0]

        return crossing(solve, function, self.grid)[None]


class RPSFTM(OnEpisodes[RPSFTMFit]):
    """Rank preserving structural failure time model for a two-arm trial with switching.

    The untreated time is T(0) = integral of exp(psi A(t)) dt, so psi < 0 is a benefit. The estimate
    is the psi at which T(0) does not differ between the randomised arms.

    Args:
        recensor: True recensors the arms in which somebody switched, "all" both, False neither.
        strata: A column or a list of columns, for a stratified test.
        covariates: A formula of baseline covariates. The score test of the arm in a Cox model
            with them then replaces the log-rank test.
        modifier: A column of positive numbers k, one per subject, whose effect is then k psi.
        search: The range in which roots are sought.
    """

    _result: ClassVar[type[Fit]] = RPSFTMFit

    recensor: bool | str = True
    strata: str | Sequence[str] | None = None
    covariates: str | None = None
    modifier: str | None = None
    search: tuple[float, float] = (-3.0, 3.0)

    def __post_init__(self) -> None:
        one_of("recensor", self.recensor, (True, False, "all"))
        search_grid(self.search)

    def _by_arm(self) -> bool:
        return False

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        assigned = cohort.subjects.in_other_arm("RPSFTM", cohort.roles.arm)[cohort.members]
        for arm in cohort.subjects.arms:
            cohort.subjects.of_arm(arm)  # refuses an arm of one subject or one cluster
        cohort.require_events("RPSFTM")
        cohort.require_binary(
            "RPSFTM", "Give a row for each spell on or off treatment; see Episodes.from_switching."
        )
        length = cohort.stop - cohort.start
        on, off = (np.bincount(cohort.subject, length * x) for x in (cohort.dose, 1 - cohort.dose))
        if not on.any() or not off.any():
            raise IdentificationError(
                f"Column {cohort.roles.treatment!r} is {show(cohort.dose[0])} on every row, so "
                "RPSFTM cannot identify its effect. It must be 1 while on the experimental drug."
            )
        switched = np.where(assigned, off, on) > 0
        stratum, covariates = self._adjustment(cohort, setup, assigned)
        grid = setup.extras["grid"] = search_grid(self.search)
        setup.labels.append(Label("psi", "Intercept"))
        setup.counts |= {"events": int(cohort.event.sum()), "switch": int(switched.sum())}
        setup.assumptions += [
            "The arms were randomised, and affect survival only through the treatment received.",
            "Treatment has the same effect whenever it is taken, and only while it is taken.",
            "Censoring is unrelated to prognosis.",
        ]
        return Randomised(
            off=off,
            on=on,
            event=cohort.event,
            end=self._ends(cohort, setup, assigned, on, off),
            modifier=self._modifiers(cohort, setup),
            assigned=assigned * 1.0,
            stratum=stratum,
            covariates=covariates,
            grid=grid,
            stratified=self.strata is not None,
        )

    def _ends(
        self, cohort: Histories, setup: Setup, assigned: np.ndarray, on: np.ndarray, off: np.ndarray
    ) -> np.ndarray:
        chosen = np.zeros(len(on), bool)
        for arm in (assigned, ~assigned):
            mixed = on[arm].any() and off[arm].any()
            chosen[arm] = self.recensor == "all" or (self.recensor and mixed)
        if not chosen.any():
            if not self.recensor and not cohort.event.all():
                setup.notes.append(
                    "Nobody is recensored, which biases psi if switching is selective."
                )
            return np.full(len(on), np.inf)
        end = cohort.planned_end("Recensoring in RPSFTM", " Or use recensor=False.")
        setup.warnings += end_warnings(cohort, end)
        arms = np.unique(cohort.subjects.arm[cohort.members][chosen])
        setup.notes.append(
            f"Recensored: arm {' and '.join(show(cohort.subjects.arms[i]) for i in arms)}."
        )
        return np.where(chosen, end - cohort.entry, np.inf)

    def _modifiers(self, cohort: Histories, setup: Setup) -> np.ndarray:
        if self.modifier is None:
            return np.ones(len(cohort.members))
        columns.require_columns(cohort.rows.frame, {"modifier": self.modifier})
        values = columns.numbers(cohort.rows.series(self.modifier), cohort.rows.where)
        if np.any(bad := ~(np.isfinite(values) & (values > 0))):
            raise DataError(
                f"The modifier {self.modifier!r} must be a positive number, but is "
                f"{values[bad][0]} for {cohort.where(bad)}."
            )
        setup.notes.append(f"Each subject's effect is psi times {self.modifier}.")
        return _baseline(cohort, values, self.modifier)

    def _adjustment(
        self, cohort: Histories, setup: Setup, assigned: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        stratum, covariates, test = np.zeros(len(assigned), np.int64), None, "log-rank"
        names: Any = self.strata if isinstance(self.strata, list | tuple) else [self.strata]
        for name in filter(None, names):
            columns.require_columns(cohort.rows.frame, {"strata": name})
            codes, _ = columns.encode(
                cohort.rows.series(name), cohort.rows.where, cohort.rows.hosts
            )
            stratum = pd.factorize(stratum * len(codes) + _baseline(cohort, codes, name))[0]
        within = assigned - (np.bincount(stratum, assigned) / np.bincount(stratum))[stratum]
        if self.covariates is not None:
            design = cohort.design(self.covariates, cohort.opens, "covariates", cox=True)
            test = f"score test in a Cox model with {self.covariates}, read on the first row"
            if design.size:
                covariates = design.columns[:, np.flatnonzero(cohort.opens)]
                within = within - covariates.T @ np.linalg.lstsq(covariates.T, within)[0]
        if np.abs(within).max() < 1e-8:
            raise IdentificationError(
                f"The strata and covariates of RPSFTM determine the arm {cohort.roles.arm!r}, so "
                "no comparison is left. Remove the arm from them."
            )
        strata = "" if self.strata is None else f", stratified by {', '.join(map(str, names))}"
        setup.models["test"] = test + strata
        return stratum, covariates


def _baseline(cohort: Histories, values: np.ndarray, name: str) -> np.ndarray:
    return per_subject(values, cohort.subject, len(cohort.members), name, cohort.rows.where)


def end_warnings(cohort: Histories, end: np.ndarray) -> list[DataWarning]:
    """An `end` that was filled in from the event times is not known at entry."""
    if cohort.event.sum() < 5 or np.mean((cohort.exit == end)[cohort.event]) < 0.9:
        return []
    return [
        DataWarning(
            f"Nearly all events{cohort.place} fall exactly at the end of follow-up "
            f"({cohort.who(cohort.event & (cohort.exit == end))}). end= must be the time at which "
            "follow-up would have ended had there been no event, or the estimate is biased."
        )
    ]
