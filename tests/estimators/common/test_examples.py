"""Every public estimator has an example, and every exemption has a reason."""

import importlib
from pathlib import Path

import jaxcausal as jc
from jaxcausal.estimators.base import Estimator
from tests.estimators.common.fits import (
    CHECKS,
)
from tests.estimators.examples import EXAMPLES


def test_every_public_estimator_has_an_example():
    public = (getattr(jc, name) for name in jc.__all__)
    estimators = {x for x in public if isinstance(x, type) and issubclass(x, Estimator)}
    assert estimators == {type(example.estimator) for example in EXAMPLES}


def test_examples_have_their_own_names_and_give_reasons():
    for path in Path(__file__).parent.glob("test_*.py"):  # each adds to CHECKS
        importlib.import_module(f"tests.estimators.common.{path.stem}")
    assert len({example.name for example in EXAMPLES}) == len(EXAMPLES)
    for example in EXAMPLES:
        assert {*example.inapplicable, *example.quick} <= CHECKS, example.name
        assert all(example.inapplicable.values()), example.name
        assert (example.with_function is None) == ("function" in example.inapplicable), example.name
