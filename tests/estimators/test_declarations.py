"""Keywords are validated where they are declared."""

import dataclasses
import inspect
import typing

import pytest

import jaxcausal as jc
from jaxcausal.estimators.base import Estimator
from tests.estimators.examples import EXAMPLES

ESTIMATORS = {type(x.estimator).__name__: x.estimator for x in EXAMPLES}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_keyword_takes_only_the_texts_that_its_type_lists(name):
    estimator = ESTIMATORS[name]
    for keyword, hint in estimator._hints.items():
        members = (hint, *typing.get_args(hint))
        listed = bool in members or typing.Literal in map(typing.get_origin, members)
        if listed and str not in members:
            with pytest.raises(jc.SpecificationError, match=f"{keyword}='maybe' is not known"):
                dataclasses.replace(estimator, **{keyword: "maybe"})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_help_describes_every_keyword(name):
    kind = type(ESTIMATORS[name])
    described = kind.__doc__.partition("Args:\n")[2].partition("\nExample:")[0]
    heads = {
        x for line in described.splitlines() for x in line.partition(":")[0].strip().split(", ")
    }
    assert set(inspect.signature(kind).parameters) <= heads


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_is_at_most_three_classes(name):
    assert len([x for x in type(ESTIMATORS[name]).__mro__ if issubclass(x, Estimator)]) <= 3
