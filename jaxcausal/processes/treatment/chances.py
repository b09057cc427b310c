"""The chance of each treatment given the past, in the data and under a regime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import Design
from jaxcausal.models.laws import Law
from jaxcausal.models.regression import regress

TINY = 1e-300
SEPARATED = 1e-4  # a fitted probability below this is taken for zero
HUGE = 1e30  # and still a number in single precision
NO_WEIGHT = -1e4  # a logarithm whose exponential is 0


class Treatment(Arrays):
    """A treatment's law. Outside the law's rows, the treatment that was taken is certain."""

    taken: Array  # the position of each row's treatment among the levels
    levels: int = static()  # 0 for a dose
    law: Law | None = None
    known: Array | None = by_subject(axis=1, default=None)  # stated, or learned beforehand
    widening: Array = shared(default=0.0)  # added to a dose's log standard deviation

    def chances(self, solve: Solver, weights: Array) -> Array:
        """Levels by subjects by periods. `weights` broadcast to subjects by periods."""
        if self.law is None:
            return self._indicators() if self.known is None else self.known
        if (chances := self.known) is None:  # or else the law only holds a learner's features
            logs = self.law.log_probabilities(*self._fit(self.law, solve, weights))
            chances = jnp.where(self.law.design.rows[None], jnp.exp(logs), self._indicators())
        solve.note(f"{self.law.design.name} taken", (chances * self._indicators()).sum(axis=0))
        return chances

    def chances_at(self, solve: Solver, weights: Array, designs: Sequence[Design]) -> list[Array]:
        """The same from each of some other designs of the law, as when a covariate is set."""
        law, taken = self.law, self._indicators()
        assert law is not None
        theta, extras = self._coefficients(law, solve, weights)

        def chances(design: Design) -> Array:
            logs = law.log_probabilities(law.replace(design=design).linear(theta), extras)
            return jnp.where(design.rows[None], jnp.exp(logs), taken)

        solve.note(f"{law.design.name} taken", (chances(law.design) * taken).sum(axis=0))
        return [chances(design) for design in designs]

    def log_own(self, chances: Array) -> Array:
        """The log chance of the treatment that each row had."""
        return jnp.log(jnp.maximum((chances * self._indicators()).sum(axis=0), TINY))

    def normal(self, solve: Solver, weights: Array) -> tuple[Array, Array, Array]:
        """Each row's mean dose, log standard deviation and log density, on the law's scale."""
        assert self.law is not None
        linear, extras = self._fit(self.law, solve, weights)
        logs = self.law.log_density(linear, extras, self.law.response)
        mean = linear[0] + self.law.origin / self.law.unit
        return mean, extras[0], jnp.where(self.law.design.rows, logs, 0.0)

    def _indicators(self) -> Array:
        return (self.taken[None] == jnp.arange(self.levels)[:, None, None]) * 1.0

    def _fit(self, law: Law, solve: Solver, weights: Array) -> tuple[Array, Array]:
        theta, extras = self._coefficients(law, solve, weights)
        return law.linear(theta), extras

    def _coefficients(self, law: Law, solve: Solver, weights: Array) -> tuple[Array, Array]:
        design = law.design
        if law.family == "binary":  # the same root, without the eigenvalues that a maximum needs
            theta = regress(solve, design, law.response, weights, "logit", name=design.name)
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


class Wanted(NamedTuple):
    """What a regime asks for. Predictions are averaged over `given_natural`; weights use `law`."""

    given_natural: Array  # each level's chance, if the natural value is the treatment taken
    kernel: Array | None = None  # the same for every natural value, if that matters
    subgroup: Array | None = None  # who belongs, at each natural level of the first treatment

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


class RegimeChances(Arrays):
    """A regime's chance of each level: h rule + (1 - h) observed (Murphy et al. 2001, 6)."""

    rule: Array = by_subject(axis=1)  # levels by subjects by periods
    observed: Treatment | None = None
    h: Array = shared(default=1.0)
    kernel: Array | None = by_subject(axis=2, default=None)  # as in `RegimeSupport`
    subgroup: Array | None = by_subject(axis=1, default=None)  # as in `Wanted`

    def chances(self, solve: Solver, weights: Array) -> Wanted:
        chances = self.rule
        if self.observed is not None:
            chances = self.h * chances + (1 - self.h) * self.observed.chances(solve, weights)
        return Wanted(jnp.asarray(chances), self.kernel, self.subgroup)


def least_support(chances: Array, wanted: Array) -> Array:
    """Each row's smallest chance of a level that is `wanted` with more than a trifling chance."""
    return jnp.where(wanted > 0.01, chances, 1.0).min(axis=0)


def running_product(logs: Array, rows: Array) -> Array:
    """The product of exp(logs) up to each period, and 0 outside `rows`."""
    total = jnp.where(rows, logs, 0.0)
    if total.shape[1] > 1:
        total = jnp.cumsum(total, axis=1)
    return jnp.where(rows, jnp.exp(jnp.minimum(total, 300.0)), 0.0)


def bounded(solve: Solver, weights: Array, largest: Array | None, tag: str = "") -> Array:
    """Cumulative weights, cut at the `largest` if there is one; see `weights.bound`."""
    if largest is None:
        return weights
    solve.note(f"unbounded weights{tag}", weights)
    return jnp.minimum(weights, largest)


def log_ratios(
    solve: Solver, propensity: Treatment, weights: Array, regime: Wanted, follows: Array, tag: str
) -> Array:
    """The log chance of each row's treatment under a regime, less that in the data."""
    chances = propensity.chances(solve, weights)
    wanted = regime.law(jnp.asarray(chances))
    logs = propensity.log_own(wanted) - propensity.log_own(chances)
    support = least_support(chances, wanted)
    if regime.subgroup is not None:  # those who stand for nobody have no weight, and need none
        stands = propensity.log_own(wanted)[:, :1] > jnp.log(2 * TINY)
        logs = jnp.where(stands, logs, NO_WEIGHT)
        support = jnp.where(stands | (jnp.arange(logs.shape[1]) == 0), support, 1.0)
    _note(solve, tag, support, jnp.where(follows, jnp.exp(logs), 0.0), *_strain(chances, wanted))
    return logs


def stabilised_log_ratios(
    solve: Solver, below: Treatment, above: Treatment | None, weights: Array, tag: str
) -> Array:
    """The log chance or density of each row's treatment in the model `above`, less that `below`."""
    if below.levels:
        chances = below.chances(solve, weights)
        wanted = jnp.ones_like(chances) if above is None else above.chances(solve, weights)
        logs = below.log_own(wanted) - below.log_own(chances)
        support = least_support(chances, wanted)
        if above is None:
            solve.note(f"propensity{tag} mean", jnp.asarray(below.levels, float))
            wanted = wanted / below.levels
        unmet, square = _strain(chances, wanted)
    else:
        assert above is not None
        (mean, scale, log), (own_mean, own_scale, own_log) = (
            law.normal(solve, weights) for law in (above, below)
        )
        logs = log - own_log
        support, unmet = jnp.exp(-jnp.maximum(logs, 0.0)), jnp.zeros_like(logs)
        room = jnp.maximum(2 * jnp.exp(2 * own_scale) - jnp.exp(2 * scale), 1 / HUGE)
        square = jnp.exp(2 * own_scale - scale + (mean - own_mean) ** 2 / room) / jnp.sqrt(room)
    _note(solve, tag, support, jnp.exp(logs), unmet, square)
    return logs


def _strain(chances: Array, wanted: Array) -> tuple[Array, Array]:
    """By row: the wanted chance of the levels that have none, and E[(wanted / chance)^2]."""
    unmet = jnp.where(chances < SEPARATED, wanted, 0.0).sum(axis=0)
    return unmet, (wanted**2 / jnp.maximum(chances, 1 / HUGE)).sum(axis=0)


def _note(
    solve: Solver, tag: str, support: Array, factors: Array, unmet: Array, square: Array
) -> None:
    """For the checks and the diagnostics; see `WeightingModel` and `weights.steps`."""
    solve.note(f"propensity{tag}", support)
    solve.note(f"propensity{tag} weight", factors)
    solve.note(f"propensity{tag} unmet", unmet.astype(jnp.float32))
    solve.note(f"propensity{tag} square", jnp.minimum(square, HUGE).astype(jnp.float32))
