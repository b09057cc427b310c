"""What the checks of every public estimator share. The examples are in ../examples/."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from tests.estimators.examples import EXAMPLES

TOLERANCE = 1e-6
ROUNDING = 1e-13  # of a number that is exactly 0, such as a risk before the first event
CHECKS = set()


def for_each_example(check, *, compiles=False, where=lambda example: True):
    """Run a test wherever it applies. One that `compiles` a further program is slow by default."""
    CHECKS.add(check)
    cases = [
        pytest.param(
            example,
            id=example.name,
            marks=[pytest.mark.slow] * (example.slow or (compiles and check not in example.quick)),
        )
        for example in EXAMPLES
        if check not in example.inapplicable and where(example)
    ]
    return pytest.mark.parametrize("example", cases)


def drawn(test):
    """Give a test `data` to draw from."""
    return pytest.mark.deep(given(data=st.data())(test))


# For a test that asks for fragile results, such as a risk before many events.
may_warn = pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")


def generator(data):
    return np.random.default_rng(data.draw(st.integers(0, 2**32), label="seed"))


def on_panel(example):
    return example.study.layout is jc.Panel


def on_episodes(example):
    return example.study.layout is jc.Episodes


def has_layout(example):
    return on_panel(example) or on_episodes(example)


def has_periods(example):
    return on_panel(example) and "time" in example.study.roles and len(times(example)) > 1


def has_role(role):
    return lambda example: role in example.study.roles


def has_keyword(keyword):
    return lambda example: hasattr(example.estimator, keyword)


def changed(example, **keywords):
    return dataclasses.replace(example.estimator, **keywords)


def attempt(call, *arguments, **keywords):
    """The result, or the error if it is one of jaxcausal's own."""
    try:
        return call(*arguments, **keywords)
    except jc.JaxCausalError as error:
        return error


def refused(result):
    return isinstance(result, jc.JaxCausalError)


def times(example):
    """The periods, or on Episodes the times at which rows stop."""
    roles = example.study.roles
    return np.unique(example.study.frame.get(roles.get("time") or roles.get("stop"), 0)).tolist()


def fitted(example, frame=None, estimator=None, **roles):
    """The example's fit, to its own study unless another frame or other roles are given."""
    study, estimator = example.study, estimator or example.estimator
    frame = study.frame if frame is None else frame
    if study.layout is pd.DataFrame:
        sampling = {role: roles[role] for role in ("cluster", "weights") if role in roles}
        return estimator.fit(frame, **sampling)
    return estimator.fit(study.layout(frame, **{**study.roles, **roles}))


def results(fit):
    """The estimates, and their standard errors unless they solve a step function."""
    return pd.concat([fit.params, fit.se] if fit._analysis.smooth else [fit.params], axis=1)


_USUAL = {}


def usual(example):
    if example.name not in _USUAL:
        _USUAL[example.name] = fitted(example)
    return _USUAL[example.name]


def assert_agree(found, expected):
    assert sorted(found.index) == sorted(expected.index)
    pd.testing.assert_frame_equal(
        found.loc[expected.index], expected, rtol=TOLERANCE, atol=ROUNDING
    )


def assert_alike(found, expected):
    """Two fits agree, or both were refused."""
    assert refused(found) == refused(expected), (found, expected)
    if not refused(found):
        assert_agree(results(found), results(expected))


def assert_same_over_time(found, expected, time, factor=1.0):
    """At a time, and up to it. `found` counts time in another unit."""
    if not isinstance(found, FitOverTime):
        return
    assert_alike(attempt(found.at, time * factor), attempt(expected.at, time))
    assert_alike(attempt(found.hazard_ratio), attempt(expected.hazard_ratio))
    means = attempt(found.rmst, time * factor), attempt(expected.rmst, time)
    assert refused(means[0]) == refused(means[1]), means
    if not refused(means[0]):
        assert_agree(results(means[0]), results(means[1]) * factor)


def assert_follows_units(example, found, units):
    expected = results(usual(example))
    for label in expected.index:
        rule = next(rule for start, rule in example.labels.items() if label.startswith(start))
        origin = rule(0.0, units)
        found.loc[label, "estimate"] -= origin
        expected.loc[label] *= rule(1.0, units) - origin
    assert_agree(found, expected.abs().assign(estimate=expected["estimate"]))


def subject_numbers(example):
    """Each row's subject, numbered from 0 in the order of the ids."""
    return pd.factorize(example.study.frame[example.study.roles["id"]], sort=True)[0]


def with_copies(example, frame, copies):
    """`frame`, and for each row as many copies as given, under new ids."""
    id = example.study.roles["id"]
    step = frame[id].max() + 1
    added = [
        frame.assign(**{id: frame[id] + step * (i + 1)})[copies > i] for i in range(max(copies))
    ]
    return pd.concat([frame, *added], ignore_index=True)


def some_subjects(example, data, share):
    """Marks the rows of about this share of the subjects."""
    number = subject_numbers(example)
    return (generator(data).random(number.max() + 1) < share)[number]


def renamed(value, names, words=r"\w+"):
    """A formula, a label or a keyword's value, with whole words replaced."""
    if isinstance(value, str):
        return re.sub(words, lambda word: names.get(word[0], word[0]), value)
    if isinstance(value, dict):
        return {renamed(k, names, words): renamed(x, names, words) for k, x in value.items()}
    if isinstance(value, list):
        return [renamed(item, names, words) for item in value]
    if dataclasses.is_dataclass(value):
        return dataclasses.replace(value, **renamed_fields(value, names, words))
    return value


def renamed_fields(value, names, words=r"\w+"):
    fields = dataclasses.fields(value)
    return {f.name: renamed(getattr(value, f.name), names, words) for f in fields}


def assert_renaming_is_harmless(example, frame, names):
    roles = {role: renamed(value, names) for role, value in example.study.roles.items()}
    fit = fitted(example, frame, renamed(example.estimator, names), **roles)
    assert_agree(results(fit), results(usual(example)).rename(lambda x: renamed(x, names)))
