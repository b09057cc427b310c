"""A NumPyro distribution as the law of Y(d)."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions
from numpyro.distributions import biject_to, constraints

from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Solver
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import OutcomeLaw
from jaxcausal.models.design import RIDGE, Design

REGRESSED = ("loc", "mean", "rate", "scale", "logits", "probs")  # the first that it has
MOST_ATOMS = 1024


class NumPyroLaw(OutcomeLaw):
    """Each parameter is estimated on the whole line. The regression is that of the first."""

    kind: type = static()
    names: tuple[str, ...] = static()
    initial: Array = shared()  # on the whole line
    steps: Array = shared()
    fixed: dict[str, Array] = shared()  # whole numbers, such as a count of trials

    @property
    def _constraints(self) -> dict[str, Any]:
        return self.kind.arg_constraints  # type: ignore[attr-defined]

    @property
    def logged(self) -> int:
        return sum(self._constraints[name] is constraints.positive for name in self.names[1:])

    @property
    def extras(self) -> tuple[str, ...]:
        plain = (constraints.positive, constraints.real)
        return tuple(
            name if self._constraints[name] in plain else f"unconstrained {name}"
            for name in self.names[1:]
        )

    def _law(self, theta: Array) -> Any:
        eta, extras = self.split(theta)
        values = {
            name: biject_to(self._constraints[name])(self.initial[i] + self.steps[i] * value)
            for i, (name, value) in enumerate(zip(self.names, [eta, *extras], strict=True))
        }
        return self.kind(**values, **self.fixed, validate_args=False)

    @property
    def _support(self) -> Any:
        return self._law(jnp.zeros(self.size)).support

    def unbounded(self, y: Array) -> Array:
        return biject_to(self._support).inv(y)

    def bounded(self, x: Array) -> tuple[Array, Array]:
        transform = biject_to(self._support)
        return transform(x), transform.log_abs_det_jacobian(x, transform(x))

    def log_density(self, theta: Array, y: Array) -> Array:
        law = self._law(theta)
        if self.atoms is not None:
            return law.log_prob(jnp.round(y))
        return jnp.where(law.support(y), law.log_prob(y), -jnp.inf)

    def means(self, theta: Array, less: Array = 0.0) -> Array:
        return self._law(theta).mean - less

    def start(self, solve: Solver, y: Array) -> Array:
        weights = solve.uniform * self.design.rows[:, 0]

        def objective(theta: Array) -> Array:
            return weights @ self.log_density(theta, y) - 1e8 * RIDGE * theta @ theta

        return solve.maximum("outcome", objective, jnp.zeros(self.size), nuisance=self.size)

    def reported(self, theta: Array) -> Array:
        coefficients, extras = theta[: self.design.size], theta[self.design.size :]
        raw = self.design.raw(self.steps[0] * coefficients).at[0].add(self.initial[0])
        return jnp.concatenate([raw, self.initial[1:] + self.steps[1:] * extras])


def _guess(name: str, values: np.ndarray, real: bool) -> float:
    """A starting value by the usual meaning of a parameter's name."""
    if not real and values.min() > 0 and name == "loc":
        return float(np.log(values).mean())
    usual = {"loc": values.mean(), "mean": values.mean(), "df": 6.0, "probs": 0.5, "logits": 0.0}
    return float({**usual, **({"scale": values.std()} if real else {})}.get(name, 1.0))


def numpyro_law(
    cohort: Cohort, given: Any, design: Design, y: np.ndarray, untreated: np.ndarray
) -> tuple[NumPyroLaw, bool]:
    """The law for a class of distributions, or for an instance that gives starting values.

    Also whether its support is bounded below.
    """
    kind: Any = given if isinstance(given, type) else type(given)
    if not (issubclass(kind, distributions.Distribution) and kind.arg_constraints):
        raise SpecificationError(
            f"distribution={given!r} is not known. Use 'normal', 'lognormal', 't', 'binary', or a "
            "NumPyro distribution such as dist.Gamma or dist.Gamma(2.0, 0.1)."
        )
    values, limits = cohort.everyone(y[design.rows[:, 0]]), kind.arg_constraints
    real = getattr(kind, "support", None) is constraints.real
    try:
        with computing():
            whole = [name for name, limit in limits.items() if limit.is_discrete]
            fixed = {name: np.asarray(getattr(given, name)) for name in whole}
            free = [name for name in limits if name not in whole]
            first = next((name for name in REGRESSED if name in free), free[0])
            free.remove(first)
            names = (first, *sorted(free, key=lambda name: limits[name] is constraints.positive))
            guessed = [
                _guess(name, values, real)
                if given is kind or (real and name in ("loc", "scale"))
                else float(getattr(given, name))
                for name in names
            ]
            law = kind(**dict(zip(names, guessed, strict=True)), **fixed)
            initial = [biject_to(limits[n]).inv(x) for n, x in zip(names, guessed, strict=True)]
            initial, mean = np.array(initial, float), float(law.mean)  # type: ignore[assignment]
            outside = untreated & ~np.asarray(law.support(y))
            if not np.isfinite([mean, *initial]).all():
                raise ValueError("its mean is not finite at the starting values")
    except Exception as error:
        raise SpecificationError(
            f"distribution={kind.__name__} cannot be the law of Y(d). It must be for one number, "
            "have a mean, and have a support that does not depend on its parameters. If it needs "
            f"starting values, give an instance. ({type(error).__name__}: {error})"
        ) from error
    if outside.any():
        raise DataError(
            f"The outcome {cohort.roles.outcome!r} of {cohort.where(outside)} is "
            f"{y[outside][0]:g}, which a {kind.__name__} distribution cannot give."
        )
    atoms = None
    if law.support.is_discrete:
        most = getattr(law.support, "upper_bound", 2 ** np.ceil(np.log2(2 * values.max() + 16)))
        most = 1 if law.support is constraints.boolean else float(most)
        if most > MOST_ATOMS:
            raise SpecificationError(
                f"The outcome {cohort.roles.outcome!r} has too many values to sum over. Use a "
                "continuous distribution."
            )
        atoms = np.arange(float(getattr(law.support, "lower_bound", 0)), most + 1)
    outcome = NumPyroLaw(
        design=design,
        family="numpyro",
        origin=0.0,
        unit=1.0,
        atoms=atoms,
        truncated=law.support is constraints.nonnegative_integer,
        kind=kind,
        names=names,
        initial=initial,
        steps=np.array([values.std() if real and name == "loc" else 1.0 for name in names]),
        fixed=fixed,
    )
    return outcome, not real
