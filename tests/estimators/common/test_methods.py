"""Every public method and property of every kind of fit gives a result or one of our errors."""

import functools
import inspect
import statistics

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import jaxcausal as jc
from jaxcausal.analysis import settings
from jaxcausal.results.intervals.bootstrap import Bootstrap
from tests.estimators.common.fits import (
    attempt,
    for_each_example,
    may_warn,
    refused,
    times,
    usual,
)

pytestmark = may_warn


def calls(example, result, name):
    """Ways to call a method. An argument that has no default must be listed."""
    method, fit = getattr(result, name), usual(example)
    labels = list(getattr(result, "params", fit.params).index)
    sensitive = settings.supported(example.estimator) or {"alpha3": 0.0}
    values = {
        "baseline": example.study.frame.head(),
        "by": f"{example.study.roles.get('id')} % 2 == 0",
        "df": example.study.frame,
        "fn": lambda p: 2 * p[labels[-1]],
        "formula": example.covariates[0],
        "history": {"never": 0, "always": 1},
        "margin": 1.5,
        "method": "dunnett",
        "odds_ratio": 2.0,
        "other": fit,
        "psi": 0.0,
        "terms": example.covariates[0],
        "time": statistics.median_high(times(example)),
        "value": 0.1,
        "values": [50.0],
    }
    parameters = inspect.signature(method).parameters
    required = [
        x.name
        for x in parameters.values()
        if x.default is x.empty and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
    ]
    keywords = {x: values[x] for x in required}
    call = functools.partial(method, **keywords, **({"draws": 20} if "draws" in parameters else {}))
    yield call
    if "parameter" in parameters:
        yield functools.partial(call, parameter=labels[-1])
    for key, default in sensitive.items():
        off = default or 0.0
        if "grids" in parameters:
            yield functools.partial(call, **{key: [off, off + 0.01]})
        if "priors" in parameters:
            yield functools.partial(call, **{key: dist.Normal(off, 0.01)})
        if parameters.keys() & {"name", "names"}:
            yield functools.partial(call, key)


def is_ours(kind):
    return kind.__module__.startswith("jaxcausal.")


def public(result):
    """The names of its attributes, other than those that it inherits from another package."""
    foreign = {name for kind in type(result).__mro__ if not is_ours(kind) for name in dir(kind)}
    return [x for x in dir(result) if (x[0] != "_" or x == "_repr_html_") and x not in foreign]


def use(example, result, name):
    """What an attribute gives: its value, or the result of each call. Refusals are left out."""
    found = [attempt(getattr, result, name)]
    if inspect.ismethod(found[0]) and found[0].__self__ is result:
        found = [attempt(call) for call in calls(example, result, name)]
        plt.close("all")
    found = [x for x in found if not refused(x)]
    for x in found:
        repr(x)
        assert not isinstance(x, jc.Estimates) or np.isfinite(x.params).all(), name
    return found


def use_everything(example, result):
    return [x for name in public(result) for x in use(example, result, name)]


def is_fit(result):
    return isinstance(result, jc.Estimates | Bootstrap)


@for_each_example("methods", compiles=True)
def test_every_method_of_a_fit_and_of_its_curves_and_tables(example):
    for result in use_everything(example, usual(example)):
        if is_ours(type(result)) and not is_fit(result) and result is not usual(example).estimator:
            use_everything(example, result)


@for_each_example("methods of derived fits", compiles=True, where=lambda example: not example.slow)
def test_every_method_of_a_fit_that_is_made_from_another(example):
    fit = usual(example)
    for name in "adjusted", "jackknife":
        assert all(set(public(x)) >= set(public(fit)) for x in use(example, fit, name))
    for result in filter(
        is_fit, [*use_everything(example, fit), attempt(jc.pool, [fit, fit], draws=20)]
    ):
        use_everything(example, result)
