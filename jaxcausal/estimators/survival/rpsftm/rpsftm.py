"""The rank preserving structural failure time model, estimated from randomisation alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.checks.events import planned_end_warnings
from jaxcausal.columns import show
from jaxcausal.data.histories import Histories
from jaxcausal.data.subjects import per_subject
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    one_of,
)
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.estimators.survival.rpsftm.fit import RPSFTMFit
from jaxcausal.estimators.survival.rpsftm.model import RankPreserving
from jaxcausal.estimators.survival.step_roots import search_grid
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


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

    recensor: bool | Literal["all"] = True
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
        setup.labels.append(Label("psi", "Intercept"))
        setup.counts |= {"events": int(cohort.event.sum()), "switch": int(switched.sum())}
        if marked := int((cohort.lost | cohort.competing).sum()):
            setup.counts["lost to follow-up"] = marked
            setup.notes.append(
                "Those who are lost or have a competing event are censored then, without weights."
            )
        setup.assumptions += [
            "The arms were randomised, and affect survival only through the treatment received.",
            "Treatment has the same effect whenever it is taken, and only while it is taken.",
            "Censoring is unrelated to prognosis.",
        ]
        return RankPreserving(
            off=off,
            on=on,
            event=cohort.event,
            end=self._ends(cohort, setup, assigned, on, off),
            modifier=self._modifiers(cohort, setup),
            assigned=assigned * 1.0,
            stratum=stratum,
            covariates=covariates,
            grid=search_grid(self.search),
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
        setup.warnings += planned_end_warnings(cohort, end)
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
            codes = cohort.rows.codes(name)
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
