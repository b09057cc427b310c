"""The likelihood of Robins (1998), equation (17), of which the others are special cases:

    (dH/dY) f(H) prod_m f(L_m | past, H) prod_m P(R_m | past, H).

Without a blip, H is Y for those who stay on protocol, and is integrated out for the rest. With
one, it is integrated out only for those who are lost to follow-up, unless weights stand for them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS, Note
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.nested.blips import Blip
from jaxcausal.estimators.nested.marginal_likelihood import quadrature
from jaxcausal.estimators.nested.marginal_likelihood.factors import (
    CovariateFactor,
    Factor,
    FactorParameters,
    StayingFactor,
)
from jaxcausal.estimators.nested.marginal_likelihood.hessians import (
    Function,
    bordered,
    regression_block,
)
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import LOG_ROOT_2PI, OutcomeLaw
from jaxcausal.models.design import RIDGE
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.weights.notes import ROW_SUPPORT

# The solver forgives a fall of 1e-13 times the objective. Raised by this much, the objective may
# also fall by the little that moving the quadrature nodes costs.
QUADRATURE_OFFSET = 1e4
IN_CACHE = 32  # the Hessian's columns are quickest in batches this much smaller than the solver's
DEGENERATE = np.log(1e-5)  # of a standard deviation, on a scale of order 1


class LikelihoodParameters(NamedTuple):
    factors: list[FactorParameters]
    outcome: Array
    psi: Array  # on the blip's own scale
    alpha3: Array  # empty unless it is estimated


class Contributions(NamedTuple):
    """What the likelihood says about each subject."""

    log_likelihood: Array
    mean: Array  # of Y(d) given the subject's data
    variance: Array
    error: Array  # of the quadrature


class AtMaximum(NamedTuple):
    """Weighted means over the subjects."""

    log_likelihood: Array
    quadrature_error: Array  # relative
    variance_of_means: Array  # of Y(d) given the baseline covariates


AT_MAXIMUM = Note[AtMaximum]("at the maximum")


class LikelihoodModel(Model):
    """Parameters run: coefficients of the factors, their others, the outcome's, psi, alpha3."""

    shares_programs: ClassVar[bool] = False  # its posterior would sample the spare coefficients

    outcome: OutcomeLaw
    factors: tuple[Factor, ...]  # the first `blocks` have a Hessian in closed form
    y: Array  # a typical value stands in where it is not used
    known: Array  # whose Y(d) follows from y; None unless it is integrated out for the others
    spread: Array = shared()
    blocks: int = static()
    nodes: int = static()
    follow_up: FollowUp | None = None
    blip: Blip | None = None
    exposure: Array | None = None  # subjects by terms, if H = y - exposure psi
    steps: Array = shared(default=None)  # changes in psi that move H by about one spread

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        if self.follow_up is not None:
            followed = self.follow_up.weights(solve, weights, sensitivity)[:, 0]
            solve.note(SUBJECT_WEIGHTS, followed)
            fitted_on = weights * followed / (weights @ followed)
        else:
            fitted_on = weights
        solve.require_information(lambda: self.outcome.is_informed(fitted_on, weights > 0))
        model = self.prepared(solve.uniform, fitted_on)
        theta = model.maximum(solve, fitted_on, sensitivity)
        parameters = model.unpack(theta, sensitivity)
        model._record(solve, parameters, fitted_on)
        return model.targets(parameters, weights)

    def targets(
        self, parameters: LikelihoodParameters, weights: Array, less: Array = None
    ) -> Array:
        """The mean, psi and an estimated alpha3, each less its entry in `less`."""
        effects = parameters.psi if self.blip is None else self.blip.units @ parameters.psi
        others = jnp.concatenate([effects, parameters.alpha3])
        less = jnp.zeros(1 + others.size) if less is None else less
        mean = weights @ self.outcome.means(parameters.outcome, less[0])
        return jnp.concatenate([mean[None], others - less[1:]])

    def passes(self) -> int:
        summed = self.known is not None and not all(factor.integrable for factor in self.factors)
        atoms = self.outcome.atoms
        return 1 if not summed else self.nodes if atoms is None else len(atoms)

    # Parameters

    def prepared(self, uniform: Array, weights: Array) -> LikelihoodModel:
        """With the scales that make every parameter of order 1."""
        y = self._first_guess
        factors = tuple(
            factor.prepared(uniform, weights, y) if isinstance(factor, StayingFactor) else factor
            for factor in self.factors
        )
        if self.blip is None:
            return self.replace(factors=factors)
        slopes = jax.jacfwd(self.blipped_down)(self.blip.start)
        sizes = jnp.sqrt(uniform @ slopes**2) / self.spread
        return self.replace(factors=factors, steps=1 / jnp.where(sizes > 0, sizes, 1.0))

    @property
    def _first_guess(self) -> Array:
        return self.y if self.blip is None else self.blipped_down(self.blip.start)

    @property
    def sizes(self) -> list[int]:
        coefficients, others = ([f.sizes[i] for f in self.factors] for i in (0, 1))
        psi = 0 if self.blip is None else self.blip.start.size
        alpha3 = sum(f.estimated for f in self.factors if isinstance(f, StayingFactor))
        return [*coefficients, *others, self.outcome.size, psi, alpha3]

    def unpack(self, theta: Array, sensitivity: Settings) -> LikelihoodParameters:
        *pieces, outcome, psi, alpha3 = jnp.split(theta, np.cumsum(self.sizes)[:-1])
        pairs = []
        for i, factor in enumerate(self.factors):
            others = pieces[len(self.factors) + i]
            if isinstance(factor, StayingFactor) and factor.estimated:
                others = alpha3 = alpha3 / factor.spreads
            elif isinstance(factor, StayingFactor):
                others = sensitivity.get(factor.name, others)
            pairs.append((pieces[i], others))
        if self.blip is not None:
            psi = self.blip.start + self.steps * psi
        return LikelihoodParameters(pairs, outcome, psi, alpha3)

    def start(self, solve: Solver) -> Array:
        y = self._first_guess
        pairs = [factor.start(solve.uniform, y) for factor in self.factors]
        pieces = [pair[i] for i in (0, 1) for pair in pairs]
        last = jnp.zeros(sum(self.sizes[-2:]))
        return jnp.concatenate([*pieces, self.outcome.start(solve, y), last])

    def reported(self, parameters: LikelihoodParameters) -> dict[str, tuple[Array, int]]:
        """Each model's parameters in the user's units, and how many of the last are logs."""
        models = [
            (self.outcome, parameters.outcome),
            *zip(self.factors, parameters.factors, strict=True),
        ]
        return {m.design.name: (m.reported(theta), m.logged) for m, theta in models}  # type: ignore

    # The likelihood

    def blipped_down(self, psi: Array, y: Array = None) -> Array:
        assert self.blip is not None
        y = self.y if y is None else y
        return self.blip.remove(psi, y)[:, 0] if self.exposure is None else y - self.exposure @ psi

    @property
    def closed_form(self) -> bool:
        return self.outcome.family == "normal" and all(factor.integrable for factor in self.factors)

    def contributions(self, parameters: LikelihoodParameters) -> Contributions:
        if self.known is not None:
            y, log_slope = self._with_log_slope(parameters.psi)
            model = self.replace(y=y)
            found = (model._in_closed_form if self.closed_form else model._summed)(parameters)
            return found._replace(log_likelihood=found.log_likelihood + self.known * log_slope)
        y, total = self.outcome_term(parameters)
        total += sum(self.factor(i, parameters, y) for i in range(len(self.factors)))
        return Contributions(total, y, jnp.zeros_like(y), jnp.zeros_like(y))

    def outcome_term(self, parameters: LikelihoodParameters) -> tuple[Array, Array]:
        """H, and log (dH/dY) f(H)."""
        y, log_slope = self._with_log_slope(parameters.psi)
        return y, log_slope + self.outcome.log_density(parameters.outcome, y)

    def _with_log_slope(self, psi: Array) -> tuple[Array, Array]:
        """H, and log dH/dY."""
        if self.blip is None or self.exposure is not None:
            return self.y if self.blip is None else self.blipped_down(psi), jnp.zeros(())
        remove = functools.partial(self.blipped_down, psi)
        y, slope = jax.jvp(remove, (self.y,), (jnp.ones_like(self.y),))
        return y, jnp.log(slope)

    def factor(self, i: int, parameters: LikelihoodParameters, y: Array) -> Array:
        factor, theta = self.factors[i], parameters.factors[i]
        return factor.log_density(theta, factor.predictor(theta, y)).sum(axis=1)

    def _integrable_factors(
        self, parameters: LikelihoodParameters, y: Array
    ) -> tuple[Array, Array, Array]:
        """Their log density is quadratic in Y(d): its value, slope and minus its curvature at y."""
        value = slope = precision = jnp.zeros_like(y)
        for factor, theta in zip(self.factors, parameters.factors, strict=True):
            if not factor.integrable:
                continue
            predictor = factor.predictor(theta, y)
            value += factor.log_density(theta, predictor).sum(axis=1)
            if isinstance(factor, CovariateFactor):
                first, second = factor.quadratic(theta, predictor)
                slope, precision = slope + first, precision + second
        return value, slope, precision

    def _in_closed_form(self, parameters: LikelihoodParameters) -> Contributions:
        y = jnp.where(self.known, self.y, self.outcome.means(parameters.outcome))
        value, slope, precision = self._integrable_factors(parameters, y)
        prior = (self.outcome.unit * jnp.exp(parameters.outcome[-1])) ** 2
        variance = 1 / (1 / prior + precision)
        integral = (slope**2 * variance + jnp.log(variance)) / 2 + LOG_ROOT_2PI
        value += self.outcome.log_density(parameters.outcome, y)
        variance = jnp.where(self.known, 0.0, variance)
        value += jnp.where(self.known, 0.0, integral)
        return Contributions(value, y + slope * variance, variance, jnp.zeros_like(y))

    def _integrand(self, parameters: LikelihoodParameters) -> Callable[[Array], Array]:
        value, slope, precision = self._integrable_factors(parameters, self.y)
        each = zip(self.factors, parameters.factors, strict=True)
        pairs = [(factor, theta) for factor, theta in each if not factor.integrable]

        @jax.checkpoint
        def others(y: Array) -> Array:
            return sum(
                f.log_density(theta, f.predictor(theta, y)).sum(axis=1) for f, theta in pairs
            )

        def integrand(nodes: Array) -> Array:
            gap = nodes - self.y
            logs = value + gap * (slope - gap * precision / 2)
            logs += self.outcome.log_density(parameters.outcome, nodes)
            return logs + jax.lax.map(others, nodes) if pairs else logs

        return integrand

    def _summed(self, parameters: LikelihoodParameters) -> Contributions:
        atoms = self.outcome.atoms
        if atoms is None:
            y, fixed = jax.lax.stop_gradient((self.y, parameters))
            integrand = self.replace(y=y)._integrand(fixed)
            nodes, logs = quadrature.adapted(integrand, self.outcome, y, self.nodes)
        else:
            nodes, logs = atoms[:, None], jnp.zeros((len(atoms), 1))
        nodes = jnp.where(self.known, self.y, nodes)
        terms = self._integrand(parameters)(nodes) + jnp.where(
            self.known, -np.log(len(nodes)), logs
        )
        largest = jax.lax.stop_gradient(terms.max(axis=0))
        shares = jnp.exp(terms - largest)
        total = shares.sum(axis=0)
        shares /= total
        mean = (shares * nodes).sum(axis=0)
        error = quadrature.error(shares) if atoms is None else shares[-1] * self.outcome.truncated
        variance = (shares * (nodes - mean) ** 2).sum(axis=0)
        return Contributions(
            largest + jnp.log(total), mean, variance, jnp.where(self.known, 0.0, error)
        )

    # Maximising it

    def maximum(
        self, solve: Solver, weights: Array, sensitivity: Settings, penalty: Array = None
    ) -> Array:
        """The parameters. `penalty(parameters)` may depend on the outcome's, psi and alpha3."""
        nuisance = sum(self.sizes[:-2])
        offset = 0.0 if self.known is None or self.closed_form else QUADRATURE_OFFSET

        def unpack(theta: Array) -> LikelihoodParameters:
            return self.unpack(theta, sensitivity)

        def spring(theta: Array) -> Array:
            return 0.0 if penalty is None else penalty(unpack(theta))

        def objective(theta: Array) -> Array:
            value = weights @ self.contributions(unpack(theta)).log_likelihood - spring(theta)
            return value - RIDGE * (theta[:nuisance] ** 2).sum() / 2 + offset

        def hessian(theta: Array) -> Array:
            curvature = (
                _hessian_with_known_outcomes if self.known is None else _hessian_with_integrals
            )
            matrix = curvature(
                self, unpack, spring, theta, weights, max(1, solve.batch // IN_CACHE)
            )
            return matrix - RIDGE * jnp.diag(1.0 * (jnp.arange(theta.size) < nuisance))

        start = self.start(solve)
        return solve.maximum("likelihood", objective, start, hessian=hessian, nuisance=nuisance)

    def _record(self, solve: Solver, parameters: LikelihoodParameters, weights: Array) -> None:
        subjects = self.contributions(parameters)
        means = self.outcome.means(parameters.outcome)
        summary = AtMaximum(
            log_likelihood=weights @ subjects.log_likelihood,
            quadrature_error=weights @ subjects.error,
            variance_of_means=weights @ (means - weights @ means) ** 2,
        )
        solve.note(AT_MAXIMUM, summary)
        for name, (values, logged) in self.reported(parameters).items():
            plain = values.size - logged
            solve.report(name, jnp.concatenate([values[:plain], jnp.exp(values[plain:])]))
        if self.blip is not None:
            self.blip.check(solve, parameters.psi, self.y)
        for factor, theta in zip(self.factors, parameters.factors, strict=True):
            name = factor.design.name
            if isinstance(factor, StayingFactor):
                staying = jax.nn.sigmoid(factor.predictor(theta, subjects.mean)[0])
                solve.note(ROW_SUPPORT.of(name), jnp.where(factor.rows, staying, 1.0))
            elif factor.normal:
                solve.require(
                    ~(factor.others(theta)[1] < DEGENERATE).any(),
                    f"The likelihood has no maximum: Y(d) and the terms of the {name} model "
                    "determine that column exactly, in some period at least. Leave the column out, "
                    "or use fewer terms or per_period=False.",
                )
        if self.outcome.family in ("normal", "lognormal", "t"):
            solve.require(
                ~(self.outcome.split(parameters.outcome)[1][0] < DEGENERATE),
                "The likelihood has no maximum: the outcome model and the blip fit the outcome "
                "exactly. Use fewer terms, and none that is made from the outcome.",
            )
        if self.outcome.family == "t":
            solve.require(
                ~(parameters.outcome[-1] <= 0),
                "The fitted t law has at most 1 degree of freedom, so Y(d) has no mean. Transform "
                "the outcome.",
            )


def _hessian_with_known_outcomes(
    model: LikelihoodModel,
    unpack: Function,
    penalty: Function,
    theta: Array,
    weights: Array,
    batch: int,
) -> Array:
    """The factors share only psi, so each is differentiated in its own few parameters."""
    *pieces, outcome, psi, alpha3 = np.split(np.arange(theta.size), np.cumsum(model.sizes)[:-1])

    def outcome_term(theta: Array) -> tuple[Array, None]:
        return weights @ model.outcome_term(unpack(theta))[1] - penalty(theta), None

    def term(function: Function, corner: Function, *groups: np.ndarray) -> Array:
        own = np.concatenate(groups)
        block = bordered(lambda x: function(theta.at[own].set(x)), corner, theta[own], batch)
        return jnp.zeros((theta.size,) * 2).at[np.ix_(own, own)].set(block)

    total = term(outcome_term, lambda _: jnp.zeros((0, 0)), outcome, psi, alpha3)
    for i, factor in enumerate(model.factors):

        def value(theta: Array, i: int = i) -> tuple[Array, tuple[FactorParameters, Array]]:
            parameters = unpack(theta)
            y = model.y if model.blip is None else model.blipped_down(parameters.psi)
            return weights @ model.factor(i, parameters, y), (parameters.factors[i], y)

        def corner(
            found: tuple[FactorParameters, Array], i: int = i, factor: Factor = factor
        ) -> Array:
            return (
                regression_block(factor, *found, weights) if i < model.blocks else jnp.zeros((0, 0))
            )

        estimated = alpha3[: getattr(factor, "estimated", 0)]
        total += term(value, corner, pieces[i], pieces[len(model.factors) + i], psi, estimated)
    return total


def _hessian_with_integrals(
    model: LikelihoodModel,
    unpack: Function,
    penalty: Function,
    theta: Array,
    weights: Array,
    batch: int,
) -> Array:
    """Where Y(d) is integrated out, the normal covariates' block is by Louis's identity.

    It is the block with Y(d) known, plus the variance over Y(d) of a score that is linear in it.
    """

    def value(theta: Array) -> tuple[Array, Any]:
        subjects = model.contributions(unpack(theta))
        return weights @ subjects.log_likelihood - penalty(theta), subjects

    def corner(subjects: Contributions) -> Array:
        blocks, pulls = [jnp.zeros((0, 0))], [jnp.zeros((len(weights), 0))]
        for factor, own in zip(model.factors[: model.blocks], unpack(theta).factors, strict=False):
            assert isinstance(factor, CovariateFactor)
            design, pull = factor.design, factor.pull(own)
            blocks.append(regression_block(factor, own, subjects.mean, weights))
            pulls += [pull[:, : design.intercepts], (design.columns * pull).sum(axis=2).T]
        scores = jnp.concatenate(pulls, axis=1)
        variance = (scores.T * (weights * subjects.variance)) @ scores
        return jax.scipy.linalg.block_diag(*blocks) + variance

    return bordered(value, corner, theta, batch)
