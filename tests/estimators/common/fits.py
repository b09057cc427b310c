"""What the checks of every public estimator share. The examples are in examples.py."""

import dataclasses
import re

import pandas as pd
import pytest

from tests.estimators.examples import EXAMPLES

TOLERANCE = 1e-6
CHECKS = set()


def for_each_example(check, *, compiles=False):
    """Run a test wherever it applies. One that `compiles` a further program is slow by default."""
    CHECKS.add(check)
    cases = [
        pytest.param(
            example,
            id=example.name,
            marks=[pytest.mark.slow] if compiles and check not in example.quick else [],
        )
        for example in EXAMPLES
        if check not in example.inapplicable
    ]
    return pytest.mark.parametrize("example", cases)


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
    pd.testing.assert_frame_equal(found.loc[expected.index], expected, rtol=TOLERANCE, atol=0)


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


def renamed(value, names):
    """A formula, a label or a keyword's value, with whole words replaced."""
    if isinstance(value, str):
        return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), value)
    if isinstance(value, dict):
        return {renamed(key, names): renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [renamed(item, names) for item in value]
    if dataclasses.is_dataclass(value):
        return dataclasses.replace(value, **renamed_fields(value, names))
    return value


def renamed_fields(value, names):
    return {f.name: renamed(getattr(value, f.name), names) for f in dataclasses.fields(value)}


def assert_renaming_is_harmless(example, frame, names):
    roles = {role: renamed(value, names) for role, value in example.study.roles.items()}
    fit = fitted(example, frame, renamed(example.estimator, names), **roles)
    assert_agree(results(fit), results(usual(example)).rename(lambda x: renamed(x, names)))
