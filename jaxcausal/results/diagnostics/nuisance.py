"""The nuisance models' coefficients, with standard errors from the same engine."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.engine.arrays import Array, find, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models.design import Design


class _Coefficients(Model):
    model: Model
    names: tuple[str, ...] = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        self.model.estimate(solve, weights, sensitivity)
        return jnp.nan_to_num(_spare_last(jnp.concatenate([solve.reports[x] for x in self.names])))


def _spare_last(reported: Array) -> Array:
    return reported[jnp.argsort(jnp.isnan(reported), stable=True)]


def _tables(analysis: Analysis, part: Part) -> dict[str, pd.DataFrame]:
    designs = {design.name: design for design in reversed(list(find(Design, part.model)))}
    reports = part.solution.reports
    if not reports:
        return {}
    solution = part.derive(_Coefficients(model=part.model, names=tuple(reports)), ()).solution
    se = np.sqrt(np.diag(analysis.covariance(part, solution)))
    tables, first = {}, 0
    for name, values in reports.items():
        terms = part.setup.account.terms.get(name) or designs[name].shown_terms
        terms = terms[: len(values)]  # a risk at an earlier time has no regressions after it
        table = pd.DataFrame({"estimate": values, "se": se[first : first + len(values)]}, terms)
        tables[name] = table[table.index != ""].rename_axis("term")
        first += len(values)
    return tables


def coefficients(analysis: Analysis) -> dict[str, pd.DataFrame]:
    """For each model, a table by term (within arm and regime). Redundant terms are left out."""
    found: dict[str, list[pd.DataFrame]] = {}
    for part in analysis.parts:
        for name, table in _tables(analysis, part).items():
            for level, key in (("regime", part.regime), ("arm", part.arm)):
                table = table if key is None else pd.concat({key: table}, names=[level])
            found.setdefault(name, []).append(table)
    return {name: pd.concat(tables) for name, tables in found.items()}
