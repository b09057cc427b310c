"""The locally efficient g of Robins (1998), section 9.1, from a fitted likelihood.

With D = dH/dpsi, d_r(h) = E[D | past, H = h, R_m = r] and s_r(h) the slope in h of the log density
of H, the covariates and the treatments up to R_m = r, the expected score for psi is

    E[S_psi | past, H = h, R_m = r] = d_r'(h) + d_r(h) s_r(h),

and g is the difference between r = 1 and r = 0. Here d_r is a linear regression within each period,
and the part of s_r that comes from covariates and treatments is linear in h.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, require_solved
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Settings
from jaxcausal.estimators.fitting import checked_model
from jaxcausal.estimators.nested.marginal_likelihood.factors import (
    Factor,
    FactorParameters,
    StayingFactor,
)
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.estimators.nested.marginal_likelihood.model import LikelihoodModel
from jaxcausal.formulas.regression import text_of
from jaxcausal.models.selection import Selection, UserFunction
from jaxcausal.outcomes.measured import Measured
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import PHI3

SHRINKAGE = 2.0  # subjects' worth of pull towards no slope, for periods in which few leave


def _pieces(model: LikelihoodModel, sampling: Array, theta: Array, sensitivity: Settings) -> dict:
    """By subject, in units of the outcome's spread about its average."""
    uniform = (sampling > 0) / (sampling > 0).sum()
    model = model.prepared(uniform, uniform)
    parameters = model.unpack(theta, sensitivity)
    blipped_down = model.blipped_down(parameters.psi)
    centre = jnp.full_like(model.y, uniform @ blipped_down)

    def line(factor: Factor, own: FactorParameters) -> Array:
        """Each row's score in H: its value at the centre and its slope, along a last axis."""

        def along(function: Callable[[Array], Array], y: Array) -> tuple[Array, Array]:
            return jax.jvp(function, (y,), (jnp.full_like(y, model.spread),))

        def score(y: Array) -> Array:
            return along(lambda y: factor.log_density(own, factor.predictor(own, y)), y)[1]

        return jnp.stack(along(score, centre), axis=-1)

    assert model.blip is not None
    covariates = stay = leave = jnp.zeros((*model.blip.dose.shape, 2))
    for factor, own in zip(model.factors, parameters.factors, strict=True):
        if isinstance(factor, StayingFactor) and factor.name == PHI3:
            continue  # loss follows the period's treatment, on which g must not depend
        if isinstance(factor, StayingFactor):
            stay, leave = (
                line(factor.replace(staying=factor.staying.replace(leaves=leaves)), own)
                for leaves in (False, True)
            )
        else:
            covariates += line(factor, own)
    past = jnp.cumsum(covariates + stay, axis=1) - stay
    means = model.outcome.means(parameters.outcome)
    fitted_on = uniform * model.outcome.design.rows[:, 0]
    sd, tails = jnp.sqrt(fitted_on @ (blipped_down - means) ** 2 / fitted_on.sum()), jnp.zeros(())
    if model.outcome.family == "t":
        sd = model.outcome.unit * jnp.exp(parameters.outcome[-2])
        tails = jnp.exp(-parameters.outcome[-1])
    law = jnp.broadcast_arrays(centre, model.spread, means, sd, tails)
    return {
        "law": jnp.stack(law, axis=1),
        "scores": jnp.stack([past + stay, past + leave], axis=2),
        "standard": (blipped_down - centre) / model.spread,
        "slopes": jax.jacfwd(model.blipped_down)(parameters.psi) * model.steps / model.spread,
    }


def _evaluate(y: Array, row: dict[str, Array]) -> list[Array]:
    centre, spread, mean, sd, tails = (column[:, None] for column in row["law"].T)
    standard, z = (y - centre) / spread, (y - mean) / sd
    marginal = -(1 + tails) * z / (1 + tails * z**2) * spread / sd
    scores = (
        marginal[..., None] + row["scores"][..., 0] + row["scores"][..., 1] * standard[..., None]
    )
    level, slope = row["directions"][..., 0, :], row["directions"][..., 1, :]
    expected = slope + (level + slope * standard[..., None, None]) * scores[..., None]
    return list(jnp.moveaxis(expected[:, :, 1] - expected[:, :, 0], -1, 0))


def _directions(cohort: Cohort, past: np.ndarray, pieces: dict, rows: np.ndarray) -> np.ndarray:
    """d_r, from the subjects in `rows`: subjects, periods, its level and its slope in H, terms."""
    total, slopes = cohort.total, pieces["slopes"]
    standard = np.broadcast_to(pieces["standard"][:, None], rows.shape)
    columns = np.concatenate([past, standard[None]])
    counts = total(rows.sum(axis=0))
    centres = total((columns * rows).sum(axis=1)) / counts.clip(1)
    centred = (columns - centres[:, None]) * rows
    gram = total(np.einsum("int,jnt->tij", centred, centred)) + SHRINKAGE * np.eye(len(columns))
    coefficients = np.linalg.solve(gram, total(np.einsum("int,nk->tik", centred, slopes)))
    sums = total(rows.T @ slopes)
    overall = sums.sum(axis=0) / max(counts.sum(), 1)
    means = np.where(counts[:, None] > 0, sums / counts.clip(1)[:, None], overall)
    level = means - np.einsum("it,tik->tk", centres, coefficients)
    level = level + np.einsum("int,tik->ntk", past, coefficients[:, :-1])
    return np.stack([level, np.broadcast_to(coefficients[:, -1], level.shape)], axis=2)


class EfficientG:
    """A value for `SNDM(g=...)`. On other data than the fit's, the likelihood is fitted anew."""

    def __init__(self, estimator: LikelihoodKeywords, analysis: Analysis) -> None:
        self._estimator, self._analysis = estimator, analysis

    def __repr__(self) -> str:
        return f"efficient_g({self._estimator!r})"

    def __call__(self, y: Array, row: dict[str, Array]) -> list[Array]:
        """The terms of g, given the row that `_selection` makes."""
        return _evaluate(y, row)

    def _solved(self, cohort: Cohort) -> tuple[Problem, Settings, Solution]:
        if cohort.subjects is self._analysis.subjects:
            part = next(part for part in self._analysis.parts if part.arm == cohort.arm)
            return part.problem, part.settings, part.solution
        setup, spec = Setup(settings.active(self._estimator)), self._estimator
        devices = cohort.devices
        sampling = cohort.subjects.weights[cohort.members]
        problem = Problem(checked_model(spec, Measured(), cohort, setup), sampling, devices)
        values = settings.specified(spec, setup, cohort.arm, cohort.subjects.arms)
        require_solved(solution := problem.solve(values), setup, cohort.place)
        return problem, values, solution

    def _selection(self, cohort: Cohort) -> Selection:
        problem, values, solution = self._solved(cohort)
        theta, spec = solution.roots["likelihood"].value, self._estimator
        with computing():
            placed = compiled(_pieces, True)(problem.model, problem.sampling, theta, values)
        pieces = {name: problem.fetch(array) for name, array in placed.items()}
        protocol = RegimeSupport.of(cohort, 0)
        at_risk, leaves = (x & cohort.seen[:, None] for x in (protocol.at_risk, protocol.leaves))
        columns = [np.zeros((0, *at_risk.shape))]
        for model in (spec.propensity, spec.blip, spec.scale):
            if isinstance(text := text_of(model), str):
                matrix = cohort.matrix(text, at_risk, "g", past=True, implicit=True)
                columns.append(matrix.design().columns)
        past = np.concatenate(columns)
        each = [_directions(cohort, past, pieces, rows) for rows in (at_risk & ~leaves, leaves)]
        row = {
            "law": pieces["law"],
            "scores": pieces["scores"],
            "directions": np.stack(each, axis=2) * at_risk[..., None, None, None],
        }
        terms = problem.model.blip.terms  # type: ignore[attr-defined]
        return Selection(function=UserFunction(row=row, function=_evaluate), terms=terms)
