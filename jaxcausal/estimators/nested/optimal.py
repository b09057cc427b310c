"""Working regressions for the locally efficient q: Yang and Lok, Theorem 3 and Remark 1."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design
from jaxcausal.models.periods import next_period, tail_sum
from jaxcausal.models.regression import regress
from jaxcausal.processes.treatment.assignment import Assignment


class OptimalIndex(Arrays):
    variance: Design | None  # of a log-linear model for Var(H | past), if it is not constant
    coarse: bool = static()  # no blip follows a departure

    def through_later_blips(
        self,
        solve: Solver,
        design: Design,
        at_risk: Array,
        assignment: Assignment,
        residual: Array,
        dose: Array,
        directions: Array,
    ) -> Array:
        """How much a unit of treatment now changes the expected design rows of later blips.

        Those rows are regressed on the past apart among the treated and the untreated, or, for a
        dose, among those who got more and less than expected.
        """
        if assignment.is_dose:
            high, amount = residual > 0, dose
            upper, lower = at_risk * high, at_risk * ~high
            step = (upper * residual).sum() / upper.sum() - (lower * residual).sum() / lower.sum()
            step *= assignment.spread
        else:
            high, amount, step = assignment.value > 0, dose != 0, 1.0

        def expected(values: Array, rows: Array, name: str) -> Array:
            return design.predict(regress(solve, design, values, at_risk * rows, name=name))

        gaps = []
        for j, later in enumerate(next_period(tail_sum(amount[None] * directions), 0.0)):
            treated = 0.0 if self.coarse else expected(later, high, f"treated q (term {j})")
            gaps.append(treated - expected(later, ~high, f"untreated q (term {j})"))
        return jnp.stack(gaps) / step
