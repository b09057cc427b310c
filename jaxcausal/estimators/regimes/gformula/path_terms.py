"""The columns of a formula on simulated paths."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, stateful_transform

from jaxcausal.columns import first
from jaxcausal.errors import DataError
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.formulas.encoder import Encoder, explained
from jaxcausal.formulas.rows import computed
from jaxcausal.formulas.transforms import FUNCTIONS


@stateful_transform
def _level_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """bs(), held level beyond its boundary knots unless the formula says how to extrapolate."""
    if options.get("extrapolation", "raise") == "raise":
        x = np.clip(x, _state["lower_bound"], _state["upper_bound"])
    return basis_spline(x, *arguments, _state=_state, **options)


@dataclasses.dataclass(frozen=True)
class PathTerms:
    name: str  # of the model, for messages
    encoder: Encoder

    def columns(self, paths: Paths, needed: np.ndarray | None = None) -> np.ndarray:
        """Terms by paths, in the current period. Those that are not `needed` are arbitrary."""
        encoder, inputs = self.encoder, {}
        expression = encoder.formula.expression
        for key, labels in encoder.formula.inputs.items():
            variable = expression.named[key]
            inputs[key] = paths.value(variable, labels=labels)
            if needed is not None:
                inputs[key] = inputs[key][np.where(needed, np.arange(paths.size), first(needed))]
            if key in self._categorical:  # the fill of a first lag() comes as a number
                inputs[key] = pd.Categorical(inputs[key])
            if (missing := pd.isna(inputs[key])).any():
                raise DataError(
                    f"The {self.name} model needs {variable.text}, which is missing for "
                    f"{paths.where(first(missing))}. Every subject's first row starts a "
                    "simulation, so fill its values in."
                )
        if self._products is None:
            frame = pd.DataFrame(inputs, index=pd.RangeIndex(paths.size), copy=False)
            with explained(encoder.formula):
                built = encoder.spec.get_model_matrix(
                    frame, context=FUNCTIONS | {"bs": _level_spline}
                )
            return encoder.checked(built, paths.where).copy()
        columns = np.ones((len(self._products), paths.size))
        for column, factors in zip(columns, self._products, strict=True):
            for code in factors:
                read = {key: values for key, values in inputs.items() if key in code}
                column *= computed(dataclasses.replace(expression, code=code), read, paths.size)
        return encoder.checked(columns.T, paths.where)

    @functools.cached_property
    def _categorical(self) -> set[str]:
        state = self.encoder.spec.encoder_state
        return {factor for factor, (kind, _) in state.items() if kind.value == "categorical"}

    @functools.cached_property
    def _products(self) -> list[list[str]] | None:
        """Each column's factors, if all are plain numbers. Multiplying them beats formulaic."""
        spec = self.encoder.spec
        single = all(len(columns) == 1 for _, _, columns in spec.structure)
        if spec.transform_state or self._categorical or not single:
            return None
        return [[f.expr for f in term.factors if f.expr != "1"] for term, _, _ in spec.structure]
