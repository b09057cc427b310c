"""G-estimation from the outcome of every visit. With Y_k for Y, each visit k adds to one equation:

sum_k sum_{m <= k} W_mk x_mk (A_m - E[A_m | past]) (H_mk(psi) - b_mk) = 0.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from jaxcausal.data.functions.functions import trial_call
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.nested.blips import Blip
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.estimators.nested.pairs import ELAPSED, Pairs, mentions
from jaxcausal.keywords import BlipFunction
from jaxcausal.processes.loss.visits import VisitFollowUp
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.treatment.assignment import Assignment
from jaxcausal.wording import counted


class RepeatedNestedModel(NestedModel):
    """The arrays that it inherits are subjects by `Pairs`. Its own are subjects by periods."""

    visits: VisitFollowUp
    choice: Assignment
    treatment: Array = shared()  # with the next, as in `Pairs`
    visit: Array = shared()

    @classmethod
    def of(
        cls, pairs: Pairs, visits: VisitFollowUp, blip: Blip, choice: Assignment, risk: np.ndarray
    ) -> RepeatedNestedModel:
        outcomes, value = visits.outcomes[:, pairs.visit], pairs.spread(choice.value)
        return cls(
            follow_up=FollowUp(outcome=outcomes, seen=pairs.cohort.present, model=None),
            blip=blip.replace(ends=pairs.ends),
            assignment=Assignment(value=value, spread=choice.spread, is_dose=choice.is_dose),
            risk=risk,
            visits=visits,
            choice=choice,
            treatment=pairs.treatment,
            visit=pairs.visit,
        )

    def _weights_and_residual(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        """W_mk is for staying in follow-up from period m, and being measured at visit k."""
        censoring = self.visits.retention(solve, weights, sensitivity)
        residual = self.choice.residual(solve, weights, censoring.standing)
        followed = censoring.through[:, self.visit] / censoring.reached[:, self.treatment]
        return followed, residual[:, self.treatment]


def read_by(blip: BlipFunction | None) -> list[str]:
    """The formula of a blip, or the expressions that its function reads from a row."""
    return list(trial_call(blip, "psi, a, row", "blip")[1]) if callable(blip) else [str(blip)]


def refuse_own_outcome(cohort: Cohort, formulas: Mapping[str, list[str]]) -> None:
    """The outcome on a treatment's own row is one of its effects, and so no part of its past."""
    y = cohort.roles.outcome
    for model, texts in formulas.items():
        for text in (text for text in texts if y in text):
            if y in cohort.parse(text, model).expression.columns(current=True):
                raise SpecificationError(
                    f"The {model} model uses {y!r}, which with repeated=True is an outcome of the "
                    f"same row's treatment. Write lag({y}). If it is measured before that "
                    "treatment, give latent=1."
                )


def meaning_of_blip(cohort: Cohort, blip: list[str], latent: int) -> str:
    """For the printout: when a period's treatment acts, and which outcome `mean` is of."""
    start = f"{counted(latent, 'period')} after it" if latent else "on its own row"
    how = f"alike. For an effect that fades or grows, use {ELAPSED} in blip="
    if any(mentions(text, ELAPSED) for text in blip):
        how = f"as the blip says. {ELAPSED} counts the periods from the treatment to the outcome"
    return (
        f"A period's treatment changes the outcome {start} and every later one {how}. "
        f"`mean` is that{cohort.period(-1)}."
    )
