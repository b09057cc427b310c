"""Models for staying on a regime or in follow-up, and the weights that they give."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, find, shared, static
from jaxcausal.engine.notes import ModelNote
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.models.design import Design
from jaxcausal.models.periods import head_product, next_period, tail_product
from jaxcausal.models.regression import regress
from jaxcausal.models.selection import Extremes, Selection
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.sensitivity_parameters import PHI3

# `ROW_SUPPORT` from a model that has a selection, when it is fitted as if it had none.
UNSELECTED_SUPPORT = ModelNote[Array]("{} with no selection")


class Staying(Arrays):
    """A logistic model for the log odds of staying: Robins (1998), equations (6) and (19).

    Outside the design's rows, staying is certain. With a `selection`, the log odds also depend on
    the outcome, as in (15).
    """

    design: Design
    leaves: Array
    selection: Selection | None = None
    reports_leaving: bool = static(default=False)  # report the log odds of leaving instead
    weighs: bool = static(default=True)  # if not, it serves only to undo selection on the outcome
    learned: Array | None = None  # the odds of leaving, if a learner gave them from the design
    near: Array | None = shared(default=None)  # a `head_start` for the coefficients

    def rows(self, weights: Array) -> Array:
        """The modelled rows, less any period whose leavers all have weight zero in a replicate."""
        if not self.design.per_period:
            return self.design.rows
        return self.design.rows & (weights @ self.leaves.astype(float) > 0)[None, :]

    def odds(self, solve: Solver, weights: Array, row_weights: Array = 1.0) -> Array:
        """The fitted odds of leaving, so that 1 / P(stay) = 1 + odds."""
        if self.learned is not None:
            solve.note(ROW_SUPPORT.of(self.design.name), 1 / (1 + self.learned))
            return self.learned
        rows = self.rows(weights)
        fitted_on = jnp.where(rows, weights[:, None] * row_weights, 0.0)
        theta = regress(solve, self.design, 1.0 - self.leaves, fitted_on, "logit", near=self.near)
        return self.noted(solve, self.odds_at(theta, rows, 0.0), theta)

    def odds_at(self, theta: Array, rows: Array, offset: Array) -> Array:
        # Masks multiply here: on a CPU, an exponential inside a `where` is not vectorised.
        log_odds = self.design.predict(theta) + offset
        return rows.astype(float) * jnp.exp(jnp.minimum(-log_odds, 300.0))

    def noted(self, solve: Solver, odds: Array, theta: Array) -> Array:
        solve.note(ROW_SUPPORT.of(self.design.name), 1 / (1 + odds))
        solve.report(self.design.name, self.design.raw(-theta if self.reports_leaving else theta))
        return odds

    def start(self, weights: Array) -> Array:
        rate = self.design.average(self.leaves, weights[:, None] * self.design.rows)
        return self.design.constant(jnp.log((1 - rate + 1e-6) / (rate + 1e-6)))

    def unselected(self, solve: Solver, weights: Array, row_weights: Array) -> Array:
        """The coefficients with no selection. A start further off may lead to another root."""
        rows, name = self.rows(weights), f"{self.design.name} with no selection"
        fitted_on = jnp.where(rows, weights[:, None] * row_weights, 0.0)
        theta = regress(
            solve, self.design, 1.0 - self.leaves, fitted_on, "logit", name=name, near=self.near
        )
        solve.note(
            UNSELECTED_SUPPORT.of(self.design.name), 1 / (1 + self.odds_at(theta, rows, 0.0))
        )
        return theta

    def centring(self, solve: Solver, offset: Array) -> Array:
        """Coefficients that absorb the bulk of an offset.

        Subtracting their prediction leaves the model as it is, and keeps the remaining
        coefficients near their ignorable values however far the outcome is from zero.
        """
        return jax.lax.stop_gradient(self.design.project(offset, solve.uniform))


def is_ignorable(model: Arrays) -> bool:
    """Whether no way of leaving, anywhere in the model, depends on the outcome."""
    return all(each.selection is None for each in find(Staying, model))


class Stage(NamedTuple):
    """One way of leaving within a period."""

    model: Staying | None
    value: Array | None = None  # the coefficients of its selection function; None if ignorable
    # For an event, the periods in which leaving hides its status. It always hides a measurement.
    hides: Array = True
    binary: bool = False  # the outcome is whether an event happens


@dataclasses.dataclass(frozen=True)
class Stayed:
    """The fitted stages, subjects by periods. `stage` counts those that have passed in a period.

    pi is a subject's own chance of staying, which is known only if they are `complete`. p is that
    of someone with the same past and a typical outcome; see `Extremes`. They are equal for an
    ignorable stage.
    """

    complete: Array  # a column of 0s and 1s
    # By stage, and None for one with no model:
    own: Sequence[Array]  # the odds of leaving under pi, where they hide the outcome
    typical: Sequence[Array]  # under p, in every period
    gaps: Sequence[Array | None]  # log(p / pi), unless the stage is ignorable

    def onward(self, stage: int = 0) -> Array:
        """complete / the product of pi from here on."""
        factors = [1.0 if odds is None else 1 + self.complete * odds for odds in self.own]
        if all(odds is None for odds in self.own):
            return self.complete
        product = tail_product(math.prod(factors))
        if stage:
            product = next_period(product, 1.0) * math.prod(factors[stage:])
        return self.complete * product

    def ratio(self, stage: int = 0) -> Array:
        """The product of p / pi so far."""
        gaps = [0.0 if gap is None else gap for gap in self.gaps]
        if all(gap is None for gap in self.gaps):
            return 1.0
        return jnp.exp(jnp.minimum(jnp.cumsum(sum(gaps), axis=1) - sum(gaps[stage:]), 300.0))

    def followed(self, stage: int = 0) -> Array:
        """The weights with which the complete stand for those who get this far under p."""
        return self.onward(stage) * self.ratio(stage)

    def standing(self, stage: int = 0) -> Array:
        """The weights with which all who get this far stand for those who would under p.

        They make leaving ignorable, so that any estimator applies as it does without selection.
        Only the complete have a weight other than 1, and nobody does if pi is p.
        """
        if all(gap is None for gap in self.gaps):
            return 1.0
        return 1 + self.onward(stage) * (self.ratio(stage) - 1)


def fit_stages(
    solve: Solver,
    weights: Array,
    stages: Sequence[Stage],
    complete: Array,
    outcome: Array,
    *,
    after: Stayed | None = None,
) -> Stayed:
    """Fit the ways of leaving, which are in their order within a period.

    Ignorable stages are fitted by maximum likelihood. The outcome is known only for `complete`
    subjects, so the others solve

        sum_m h_m [ 1{leaves at m} - (1 - u_m) + complete (pi_m - u_m) / prod_{k >= m} pi_k ] = 0,

    where u is the chance that is fitted with no selection. So at a sensitivity parameter of 0 the
    root is the likelihood's. With `after`, these stages open each period, and the loss that follows
    them has been fitted already.
    """
    standing, known = (1.0, 1.0) if after is None else (after.standing(), after.followed())
    free = {i: x.model for i, x in enumerate(stages) if x.model is not None and x.value is not None}
    typical = [
        None if x.model is None or i in free else x.model.odds(solve, weights, standing)
        for i, x in enumerate(stages)
    ]
    fixed = Stayed(
        complete=complete[:, None].astype(float),
        own=[
            None if odds is None else odds * x.hides
            for odds, x in zip(typical, stages, strict=True)
        ],
        typical=typical,
        gaps=[None] * len(stages),
    )
    if not free:
        return fixed
    offsets = {i: _Offsets.of(solve, stages[i], outcome, weights * complete) for i in free}
    unselected = {i: x.unselected(solve, weights, standing) for i, x in free.items()}
    cuts = np.cumsum([model.design.size for model in free.values()])[:-1]

    def at(theta: Array) -> tuple[Stayed, dict[int, Array]]:
        parts = dict(zip(free, jnp.split(theta, cuts), strict=True))
        own, usual, gaps = list(fixed.own), list(fixed.typical), list(fixed.gaps)
        for i, model in free.items():
            rows, hides = model.rows(weights), stages[i].hides
            odds = model.odds_at(parts[i], rows, offsets[i].own)
            own[i], usual[i] = odds * hides, model.odds_at(parts[i], rows, offsets[i].typical)
            gaps[i] = fixed.complete * hides * (jnp.log1p(odds) - jnp.log1p(usual[i]))
        return Stayed(fixed.complete, own, usual, gaps), parts

    def equation(theta: Array) -> Array:
        (stayed, parts), scores = at(theta), []
        for i, model in free.items():
            plain = model.odds_at(unselected[i], model.rows(weights), 0.0)
            own, usual = stayed.own[i], jnp.where(stages[i].hides, plain, stayed.typical[i])
            unseen = known * stayed.onward(i + 1) * (own - usual * stages[i].hides) / (1 + usual)
            residuals = standing * (usual / (1 + usual) - model.leaves) + unseen
            scores.append(model.design.score(weights[:, None] * residuals, parts[i]))
        return jnp.concatenate(scores)

    start = jnp.concatenate(list(unselected.values()))
    name = "outcome-dependent " + " and ".join(model.design.name for model in free.values())
    stayed, parts = at(solve.root(name, equation, start, nuisance=start.size))
    for i, model in free.items():
        odds = jnp.where(complete[:, None] & stages[i].hides, stayed.own[i], stayed.typical[i])
        model.noted(solve, odds, parts[i] - offsets[i].absorbed)
    return stayed


class _Offsets(NamedTuple):
    """What selection adds to the log odds of staying, less the prediction from `absorbed`."""

    own: Array
    typical: Array
    absorbed: Array

    @classmethod
    def of(cls, solve: Solver, stage: Stage, outcome: Array, known: Array) -> _Offsets:
        model = stage.model
        assert model is not None and model.selection is not None
        y = jnp.broadcast_to(outcome[:, None], model.leaves.shape)
        own = model.selection.offset(stage.value, y)
        extremes = Extremes.of_event() if stage.binary else Extremes.of_measurement(outcome, known)
        typical = jnp.where(
            stage.hides, model.selection.typical_offset(stage.value, extremes, y), own
        )
        absorbed = model.centring(solve, typical)
        bulk = model.design.predict(absorbed)
        return cls(own - bulk, typical - bulk, absorbed)


class Leavers(Arrays):
    """Those who leave the regime, whose own outcomes phi3 needs, and the model of their loss."""

    leaves: Array  # the rows on which they leave
    outcome: Array  # of all subjects, as in `FollowUp`
    seen: Array
    model: Staying | None


class MeasuredRetention(NamedTuple):
    """The censoring weights for a measured outcome. They broadcast to subjects by periods."""

    through: Array  # 1 / P(seen again after this period), for those who are
    by_row: Array  # each row's weight in a model of the treatment
    standing: Array  # what phi3 alone makes of `through`; see `Stayed.standing`


class FollowUp(Arrays):
    """The outcome, who has it, and the model for being followed until it is measured."""

    outcome: Array  # the mean of the seen outcomes stands in where it is not seen
    seen: Array  # who is weighted. An estimator may count leaving the regime as finishing.
    model: Staying | None
    leavers: Leavers | None = None  # under phi3, if `model` is only of those on the regime

    def fitted(self, solve: Solver, weights: Array, sensitivity: Settings) -> Stayed:
        """The fitted models of loss: `model`, and then that of the `leavers`."""
        phi3, everyone = sensitivity.get(PHI3), self.leavers or self
        stages = [Stage(self.model, phi3)]
        if self.leavers is not None:
            stages.append(Stage(self.leavers.model, phi3))
        return fit_stages(solve, weights, stages, everyone.seen, everyone.outcome)

    def retention(
        self, solve: Solver, weights: Array, sensitivity: Settings, retained: Array
    ) -> MeasuredRetention:
        """The censoring weights, where `retained` rows are those followed by another sighting."""
        stayed = self.fitted(solve, weights, sensitivity)
        odds, standing = stayed.typical[0], stayed.standing(len(stayed.own))
        kept = retained if odds is None else head_product(1 + odds, retained)
        return MeasuredRetention(kept * standing, weights[:, None] * stayed.standing(), standing)

    def weights(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """W_m, subjects by periods (or by 1 if nobody is lost). Column 0 covers the whole study.

        Without selection, it is seen / P(stay in follow-up in periods m and later).
        """
        stayed = self.fitted(solve, weights, sensitivity)
        if self.leavers is None:
            return stayed.followed()
        leaves, odds = self.leavers.leaves, stayed.typical[0]
        on_leaving = (leaves * stayed.standing()).sum(axis=1, keepdims=True)
        at_end = stayed.standing(len(stayed.own)) + jnp.zeros(leaves.shape)
        standing = jnp.where(leaves.any(axis=1, keepdims=True), on_leaving, at_end[:, -1:])
        counted = self.seen[:, None].astype(float)
        return counted * standing * (1.0 if odds is None else tail_product(1 + counted * odds))
