"""Terms that only multiply numbers are built without formulaic, and must be what it would give."""

import numpy as np
import pandas as pd
import pytest

from jaxcausal.engine.devices import Hosts
from jaxcausal.formulas.encoder import Encoder, ProductEncoder
from jaxcausal.formulas.syntax import Formula


@pytest.mark.parametrize(
    "text", ["1", "0 + x", "z:x + x", "x * z * lag(x)", "(x + z + `a b`)**2 - 1", "x / z"]
)
def test_names_and_columns_are_those_of_formulaic(text):
    formula = Formula.parse(text, ["x", "z", "a b"], "outcome")
    generator = np.random.default_rng(0)
    inputs = pd.DataFrame({key: generator.normal(size=9) for key in formula.inputs}, range(9))
    encoder, columns = Encoder.learn(formula, inputs, str, Hosts())
    assert isinstance(encoder, ProductEncoder)
    expected = encoder.spec.get_model_matrix(inputs)
    np.testing.assert_allclose(columns.T, expected, rtol=1e-15)
    names = tuple(formula.expression.restore(x).replace("`", "") for x in expected.columns)
    assert encoder.names == names
