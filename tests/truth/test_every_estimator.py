"""An estimator that is exported is held to an exact truth, or says here why it cannot be."""

import importlib
from pathlib import Path

import jaxcausal as jc
from jaxcausal.estimators.base import Estimator
from tests.truth.studies import SATURATED

REASONS = {
    "EstimatingEquation": "The user writes the equation, so it has no estimand of its own.",
    "Likelihood": "The user writes the likelihood, so it has no estimand of its own.",
}


def test_every_estimator_has_an_exact_test_or_a_reason():
    for path in Path(__file__).parent.glob("test_*.py"):
        importlib.import_module(f"tests.truth.{path.stem}")
    public = {name: getattr(jc, name) for name in jc.__all__}
    names = {name for name, x in public.items() if isinstance(x, type) and issubclass(x, Estimator)}
    assert names - SATURATED == set(REASONS)
