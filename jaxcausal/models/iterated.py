"""Iterated outcome regressions: Murphy et al. (2001), equations (5.4) and (5.6).

g_t is the regression of Q_{t+1} on the history through period t, where Q_{K+1} is the outcome and
Q_t = sum_a p_t(a) g_t(a) is the prediction under the regime. For events, the response is those of
period t plus Q_{t+1}, so that g_t predicts the events from period t on.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared, static
from jaxcausal.engine.rooms import Widenable, with_zeros
from jaxcausal.engine.solver import Solver
from jaxcausal.models.design import ARBITRARY, Design
from jaxcausal.models.fluctuation import Fluctuation
from jaxcausal.models.regression import LINKS, regress


class Outcomes(NamedTuple):
    """What the iterated regressions start from."""

    final: Array  # by subject: the response in the last period
    decided: Array | None = None  # the rows after which no more is added, as after a death
    values: Array = None  # with those, what each row adds to the outcome
    last: Array = None  # for an event, the position of the period through which its risk is wanted

    @property
    def needed(self) -> Array | None:
        """The periods whose regressions the estimate reads, or None for all."""
        return None if self.last is None else jnp.arange(self.values.shape[1]) <= self.last

    def following(self, expected: Array) -> Array:
        """The response of each period's regression."""
        later = jnp.concatenate([expected[:, 1:], self.final[:, None]], axis=1)
        return later if self.decided is None else _response(later, self.decided, self.values)


def _response(later: Array, decided: Array, values: Array) -> Array:
    return values + jnp.where(decided, 0.0, later)


class Predictions(NamedTuple):
    """Subjects by periods."""

    fitted: Array  # g_t at the treatment taken, or what takes its place in the residuals
    expected: Array  # Q_t
    means: Array  # g_t at the treatment taken, and then at each setting


class Mixture(NamedTuple):
    """In place of a regime's chances: Q_t = offset + the sum of loadings times g_t."""

    loadings: Array  # settings by subjects by periods
    offset: Array


Chances: TypeAlias = Array | Mixture | None  # None for a deterministic regime


def at_settings(means: Array, chances: Array) -> Array:
    """The predictions that go with these chances of the settings."""
    return means[-1:] if len(chances) == 1 or len(means) == 1 else means[1:]


def under_regime(means: Array, chances: Chances) -> Array:
    """Q_t, from the predictions at the treatment taken and then at each setting, if any."""
    if isinstance(chances, Mixture):
        loadings = chances.loadings
        return chances.offset + (loadings * at_settings(means, loadings)).sum(axis=0)
    return means[-1] if chances is None or len(means) == 1 else (chances * means[1:]).sum(axis=0)


def _by_period(outcomes: Outcomes, chances: Chances, fluctuation: Fluctuation | None) -> tuple:
    """The inputs of a loop over the periods."""
    return (
        jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), chances),
        None if outcomes.decided is None else (outcomes.decided.T, outcomes.values.T),
        None if fluctuation is None else fluctuation.weights.T,
    )


def _from_predictors(
    solve: Solver,
    name: str,
    linear: Array,
    link: str,
    outcomes: Outcomes,
    chances: Chances,
    fluctuation: Fluctuation | None,
) -> Predictions:
    """g_t and Q_t, from predictors that are already fitted for all periods."""
    if fluctuation is None:
        means = LINKS[link].mean(linear)
        return Predictions(means[0], under_regime(means, chances), means)

    def step(solve: Solver, response: Array, inputs: tuple) -> tuple[Array, Predictions]:
        linear, chances, known, targeting = inputs
        if known is not None:
            response = _response(response, *known)
        means = fluctuation.applied(solve, targeting, linear, link, response)
        expected = under_regime(means, chances)
        return expected, Predictions(means[0], expected, means)

    inputs = (jnp.moveaxis(linear, 2, 0), *_by_period(outcomes, chances, fluctuation))
    _, found = solve.scan(
        f"targeting of {name}", step, outcomes.final, inputs, reverse=True, needed=outcomes.needed
    )
    return _periods_last(found)


def _periods_last(found: Predictions) -> Predictions:
    return Predictions(*(jnp.moveaxis(x, 0, -1) for x in found))


def _unmoved(changes: Array, needed: Array) -> Array:
    return (jnp.abs(changes) * needed).max() < ARBITRARY


class PeriodRegressions(Widenable):
    """A regression of its own in each period, fitted from the last period to the first.

    `settings` are the columns with the treatment set to each level that the regime may give, or to
    the one that it does give. They are None if the treatment makes no difference to the columns.
    """

    columns: Array = by_subject(axis=2)  # periods by columns by subjects, whitened in each period
    settings: Array | None = by_subject(axis=3)  # periods by levels by columns by subjects
    rows: Array
    transforms: Array = shared()
    centres: Array = shared()
    name: str = static()
    link: str = static()
    intercept: bool = static()
    spare: Array | None = shared(default=None)  # as in `Design`

    @property
    def room_needed(self) -> dict[str, int]:
        return {self.name: self.columns.shape[1]}

    def for_excess(self) -> PeriodRegressions:
        """Linear regressions on the same terms, for what eta adds."""
        return self.named("excess").replace(link="identity")

    def named(self, response: str) -> PeriodRegressions:
        """The same regressions under another name, for a second response in one estimate."""
        return self.replace(name=f"{self.name} {response}")

    def widened(self, spare: int) -> PeriodRegressions:
        return self.replace(
            columns=with_zeros(self.columns, spare, 1),
            settings=None if self.settings is None else with_zeros(self.settings, spare, 2),
            transforms=with_zeros(self.transforms, spare, 1, 2),
            centres=with_zeros(self.centres, spare, 2),
            spare=np.repeat([False, True], [self.columns.shape[1], spare]),
        )

    def fit(
        self,
        solve: Solver,
        weights: Array,
        drawn: Array,
        outcomes: Outcomes,
        chances: Chances,
        fluctuation: Fluctuation | None = None,
    ) -> Predictions:
        """`weights` are by row, and `drawn` marks the subjects who have any weight in a replicate.

        With a `fluctuation`, each period's predictions are targeted before the period before is
        fitted.
        """
        mean = LINKS[self.link].mean

        def step(solve: Solver, response: Array, inputs: tuple) -> tuple[Array, Predictions]:
            columns, settings, rows, weights, transform, centres, chances, known, targeting = inputs
            if known is not None:
                response = _response(response, *known)
            predicted = columns[None] if settings is None else settings
            design = Design(
                columns=columns[:, :, None],
                rows=rows[:, None],
                transform=transform,
                centres=centres,
                shares=None,
                name=self.name,
                per_period=False,
                intercept=self.intercept,
                terms=(),
                whitening=None,  # type: ignore[arg-type]
                spare=self.spare,
            )
            theta = regress(solve, design, response[:, None], weights[:, None], self.link)

            def informed() -> Array:
                free = design.undetermined(weights[:, None])
                return _unmoved(jnp.tensordot(free, predicted, (0, 1)), drawn)

            solve.require_information(informed)
            linear = (theta @ columns)[None]
            if settings is not None:
                linear = jnp.concatenate([linear, jnp.tensordot(theta, settings, (0, 1))])
            if fluctuation is None:
                means = mean(linear)
            else:
                means = fluctuation.applied(solve, targeting, linear, self.link, response)
            expected = under_regime(means, chances)
            return expected, Predictions(means[0], expected, means)

        empty = ~(jnp.where(self.rows, weights, 0.0).sum(axis=0) > 0)
        solve.require(
            ~empty.any(where=outcomes.needed),
            f"In some period nobody is left on whom to fit the {self.name} model.",
        )
        inputs = (self.columns, self.settings, self.rows.T, weights.T)
        _, found = solve.scan(
            self.name,
            step,
            outcomes.final,
            (*inputs, self.transforms, self.centres, *_by_period(outcomes, chances, fluctuation)),
            reverse=True,
            needed=outcomes.needed,
        )
        return _periods_last(found)


class SharedRegression(Arrays):
    """One set of coefficients for all periods. Q_{t+1} depends on them too, so (5.6) is solved as
    an equation: it is not the gradient of a sum of squares."""

    design: Design
    predicted: Array  # the rows on which its predictions are used
    settings: tuple[Design, ...]  # as in `PeriodRegressions`, and empty in place of None
    link: str = static()

    def for_excess(self) -> SharedRegression:
        return self.named("excess").replace(link="identity")

    def named(self, response: str) -> SharedRegression:
        return self.replace(design=self.design.replace(name=f"{self.design.name} {response}"))

    def fit(
        self,
        solve: Solver,
        weights: Array,
        drawn: Array,
        outcomes: Outcomes,
        chances: Chances,
        fluctuation: Fluctuation | None = None,
    ) -> Predictions:
        design, link = self.design, LINKS[self.link]
        weights = jnp.where(design.rows, weights, 0.0)

        def predictions(theta: Array, moved: Fluctuation | None = None) -> Predictions:
            linear = jnp.stack([each.predict(theta) for each in (design, *self.settings)])
            return _from_predictors(solve, design.name, linear, self.link, outcomes, chances, moved)

        def equation(theta: Array) -> Array:
            fitted, expected, _ = predictions(theta)
            return design.score(weights * (outcomes.following(expected) - fitted), theta)

        def informed() -> Array:
            free = design.undetermined(weights)
            changes = jnp.stack([each.predict(free) for each in self.settings or (design,)])
            return _unmoved(changes, self.predicted & drawn[:, None])

        solve.require_information(informed)
        if outcomes.values is None:
            typical = weights[:, -1] @ outcomes.final / weights[:, -1].sum()
        else:
            typical = (weights * outcomes.values).sum() / weights.sum()
        start = design.constant(jnp.full(max(design.intercepts, 1), link.start(typical)))
        theta = solve.root(
            design.name, equation, start, nuisance=design.size, linear=self.link == "identity"
        )
        solve.report(design.name, design.raw(theta))
        return predictions(theta, fluctuation)


class LearnedRegressions(Arrays):
    """Predictions that were cross-fitted beforehand, and that the weights do not move.

    For each horizon they are at the treatment taken, and then at each setting.
    """

    predictions: Array = by_subject(axis=2)  # horizons by those by subjects by periods
    horizons: Array = shared()  # the positions of their periods
    features: PeriodRegressions | None = None  # under eta, on the learner's own terms

    def for_excess(self) -> PeriodRegressions:
        assert self.features is not None
        return self.features.for_excess()

    def fit(
        self,
        solve: Solver,
        weights: Array,
        drawn: Array,
        outcomes: Outcomes,
        chances: Chances,
        fluctuation: Fluctuation | None = None,
    ) -> Predictions:
        wanted = self.horizons == (self.horizons[-1] if outcomes.last is None else outcomes.last)
        solve.require(wanted.any(), "The outcome model was learned for another horizon.")
        linear = self.predictions[wanted.argmax()]
        return _from_predictors(
            solve, "outcome", linear, "identity", outcomes, chances, fluctuation
        )


Regressions: TypeAlias = PeriodRegressions | SharedRegression | LearnedRegressions
