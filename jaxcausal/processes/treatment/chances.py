"""The chance of each treatment given the past, in the data and under a regime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared, static
from jaxcausal.engine.notes import ModelNote
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design
from jaxcausal.models.laws import Law
from jaxcausal.models.periods import previous_period
from jaxcausal.models.regression import regress

TINY = 1e-300
SEPARATED = 1e-4  # a fitted probability below this is taken for zero
HUGE = 1e30  # and still a number in single precision


class Persistence(NamedTuple):
    """By subject, of a binary treatment: totals over the rows that come after a treated one."""

    rows: Array
    repeats: Array  # those that are treated again
    expected: Array  # the model's mean of that number
    variance: Array

    @classmethod
    def of(cls, rows: Array, treated: Array, chances: Array) -> Persistence:
        """From subjects by periods: the model's `rows`, and their `chances` of being treated."""
        after = rows & previous_period(treated)
        terms = (1.0, treated, chances, chances * (1 - chances))
        return cls(*((after * x).sum(axis=1) for x in terms))


PERSISTENCE = ModelNote[Persistence]("{} persistence")


class Treatment(Arrays):
    """A treatment's law. Outside the law's rows, the treatment that was taken is certain."""

    taken: Array  # the position of each row's treatment among the levels
    levels: int = static()  # 0 for a dose
    law: Law | None = None
    known: Array | None = by_subject(axis=1, default=None)  # stated, or learned beforehand
    widening: Array = shared(default=0.0)  # added to a dose's log standard deviation
    near: Array | None = shared(default=None)  # a `head_start` for a binary law's coefficients

    def chances(self, solve: Solver, weights: Array) -> Array:
        """Each level's chance, by levels, subjects and periods. `weights` broadcast to rows."""
        if self.law is None:
            return self._indicators() if self.known is None else self.known
        if (chances := self.known) is None:  # or else the law only holds a learner's features
            fitted = self.law.probabilities(*self._fit(self.law, solve, weights))
            chances = jnp.where(self.law.design.rows[None], fitted, self._indicators())
        self._note_persistence(solve, self.law.design, chances)
        return chances

    def chances_at(self, solve: Solver, weights: Array, designs: Sequence[Design]) -> list[Array]:
        """Each level's chance under other designs of the law, as when a covariate is set."""
        law, taken = self.law, self._indicators()
        assert law is not None
        theta, extras = self._coefficients(law, solve, weights)

        def chances(design: Design) -> Array:
            fitted = law.probabilities(law.replace(design=design).linear(theta), extras)
            return jnp.where(design.rows[None], fitted, taken)

        self._note_persistence(solve, law.design, chances(law.design))
        return [chances(design) for design in designs]

    def own(self, chances: Array) -> Array:
        """The chance of the treatment that each row had."""
        return jnp.maximum((chances * self._indicators()).sum(axis=0), TINY)

    def log_own(self, chances: Array) -> Array:
        return jnp.log(self.own(chances))

    def normal(self, solve: Solver, weights: Array) -> tuple[Array, Array, Array]:
        """Each row's mean dose, log standard deviation and log density, on the law's scale."""
        assert self.law is not None
        linear, extras = self._fit(self.law, solve, weights)
        logs = self.law.log_density(linear, extras, self.law.response)
        mean = linear[0] + self.law.origin / self.law.unit
        return mean, extras[0], jnp.where(self.law.design.rows, logs, 0.0)

    def _note_persistence(self, solve: Solver, design: Design, chances: Array) -> None:
        if self.levels == 2:
            found = Persistence.of(design.rows, self.taken == 1, chances[1])
            solve.note(PERSISTENCE.of(design.name), found)

    def _indicators(self) -> Array:
        return (self.taken[None] == jnp.arange(self.levels)[:, None, None]) * 1.0

    def _fit(self, law: Law, solve: Solver, weights: Array) -> tuple[Array, Array]:
        theta, extras = self._coefficients(law, solve, weights)
        return law.linear(theta), extras

    def _coefficients(self, law: Law, solve: Solver, weights: Array) -> tuple[Array, Array]:
        design = law.design
        if law.family == "binary":  # the same root, without the eigenvalues that a maximum needs
            theta = regress(
                solve, design, law.response, weights, "logit", name=design.name, near=self.near
            )
        else:
            theta = law.fit(solve, weights)
        slopes, extras = law.split(theta)
        if law.family == "normal":
            extras = extras + self.widening
            shown = law.unit * jnp.exp(extras)
        else:
            shown = jnp.cumsum(jnp.exp(extras), axis=0)
        origin = design.constant(jnp.full(max(design.intercepts, 1), law.origin))
        raw = [design.raw(origin + law.unit * row) for row in slopes]
        solve.report(design.name, jnp.concatenate([*raw, shown.ravel()]))
        return theta, extras


class RegimeLaw(NamedTuple):
    """What a regime asks for. Predictions are averaged over `given_natural`; weights use `law`."""

    given_natural: Array  # each level's chance, if the natural value is the treatment taken
    kernel: Array | None = None  # the same for every natural value, if that matters
    subgroup: Array | None = None  # who belongs, at each natural level of the first treatment
    is_certain: bool = False  # it gives one level, so a follower's factor is 1 over its chance

    def law(self, natural: Array) -> Array:
        """Each level's chance given the past alone, where `natural` are those in the data.

        In the first period it is the chance of that and of belonging to the subgroup.
        """
        if self.subgroup is not None:
            natural = natural.at[:, :, 0].multiply(self.subgroup)
        if self.kernel is not None:
            return (natural[:, None] * self.kernel).sum(axis=0)
        if self.subgroup is None:
            return self.given_natural
        return self.given_natural.at[:, :, 0].multiply(natural[:, :, 0].sum(axis=0))

    def natural_given(self, natural: Array, taken: Array) -> Array:
        """Up to a factor, the chance of each natural level in those who are given `taken`."""
        if self.subgroup is not None:
            natural = natural.at[:, :, 0].multiply(self.subgroup)
        if self.kernel is None:
            return natural
        return natural * jnp.take_along_axis(self.kernel, taken[None, None], 1)[:, 0]


class RegimeChances(Arrays):
    """A regime's chance of each level: h rule + (1 - h) observed (Murphy et al. 2001, 6)."""

    rule: Array = by_subject(axis=1)  # levels by subjects by periods; a mask if `is_certain`
    observed: Treatment | None = None
    h: Array = shared(default=1.0)
    kernel: Array | None = by_subject(axis=2, default=None)  # as in `RegimeSupport`
    subgroup: Array | None = by_subject(axis=1, default=None)  # as in `RegimeLaw`

    def chances(self, solve: Solver, weights: Array) -> RegimeLaw:
        chances = self.rule
        if self.observed is not None:
            chances = self.h * chances + (1 - self.h) * self.observed.chances(solve, weights)
        is_certain = chances.dtype == bool
        return RegimeLaw(jnp.asarray(chances, float), self.kernel, self.subgroup, is_certain)
