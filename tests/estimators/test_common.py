"""What must hold for every public estimator. Each is checked on its examples in examples.py."""

import copy
import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.estimators.base import Estimator
from tests.estimators.examples import EXAMPLES, Scale, Units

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


# The examples


def test_every_public_estimator_has_an_example():
    public = (getattr(jc, name) for name in jc.__all__)
    estimators = {x for x in public if isinstance(x, type) and issubclass(x, Estimator)}
    assert estimators == {type(example.estimator) for example in EXAMPLES}


def test_examples_have_their_own_names_and_give_reasons():
    assert len({example.name for example in EXAMPLES}) == len(EXAMPLES)
    for example in EXAMPLES:
        assert {*example.inapplicable, *example.quick} <= CHECKS, example.name
        assert all(example.inapplicable.values()), example.name
        assert (example.with_function is None) == ("function" in example.inapplicable), example.name


# How the data are written down


@for_each_example("unchanged data")
def test_the_callers_data_are_unchanged(example):
    frame = example.study.frame[::-1].rename(index=str)
    before = frame.copy(deep=True)
    repr(fitted(example, frame))
    pd.testing.assert_frame_equal(frame, before, check_exact=True)


@for_each_example("row order")
def test_the_order_of_the_rows_does_not_matter(example):
    shuffled = example.study.frame.sample(frac=1, random_state=0)
    assert_agree(results(fitted(example, shuffled)), results(usual(example)))


@for_each_example("storage")
def test_narrow_and_nullable_columns_give_the_same(example):
    frame = example.study.frame.convert_dtypes()
    for name in frame.select_dtypes("integer"):
        frame[name] = pd.to_numeric(frame[name], downcast="unsigned")
    assert_agree(results(fitted(example, frame)), results(usual(example)))


@for_each_example("labels")
def test_the_names_of_subjects_and_arms_do_not_matter(example):
    frame, roles = example.study.frame.copy(), example.study.roles
    frame[roles["id"]] = [f"patient {number * 7919 % 10007}" for number in subject_numbers(example)]
    names, control = {}, {}
    if "arm" in roles:
        arms = sorted(frame[roles["arm"]].unique())
        names = {arm: f"group{len(arms) - i}" for i, arm in enumerate(arms)}  # in reverse order
        frame[roles["arm"]] = frame[roles["arm"]].map(names)
        control = {"control": arms[0]}
    study = dataclasses.replace(example.study, roles={**control, **roles})
    assert_renaming_is_harmless(dataclasses.replace(example, study=study), frame, names)


@for_each_example("column names")
def test_the_names_and_the_order_of_the_columns_do_not_matter(example):
    frame = example.study.frame
    names = {name: f"column{99 - i}" for i, name in enumerate(sorted(frame))}
    assert_renaming_is_harmless(example, frame.rename(columns=names).iloc[:, ::-1], names)


@pytest.mark.parametrize(
    "units",
    [
        Units(outcome=Scale(1e3, -4e6)),
        Units(time=Scale(365.25, 6000.0)),
        Units(covariate=Scale(-1e-3, 5.0)),
    ],
    ids=["outcome", "time", "covariates"],
)
@for_each_example("units")
def test_estimates_follow_the_units_and_the_origin(example, units):
    frame, roles = example.study.frame.copy(), dict(example.study.roles)
    scales = dict.fromkeys(example.covariates, units.covariate)
    scales |= dict.fromkeys(example.times, units.time)
    scales[roles.get("outcome")] = units.outcome
    scales |= {roles.get(role): units.time for role in ("time", "start", "stop", "end")}
    for name in frame.columns.intersection(list(scales)):
        frame[name] = scales[name](frame[name].astype(float))
    if isinstance(roles.get("end"), int | float):
        roles["end"] = units.time(roles["end"])
    estimator = dataclasses.replace(example.estimator, **example.keywords_in(units))
    found, expected = results(fitted(example, frame, estimator, **roles)), results(usual(example))
    for label in expected.index:
        rule = next(rule for start, rule in example.labels.items() if label.startswith(start))
        origin = rule(0.0, units)
        found.loc[label, "estimate"] -= origin
        expected.loc[label] *= rule(1.0, units) - origin
    assert_agree(found, expected.abs().assign(estimate=expected["estimate"]))


# Weights and clusters


@for_each_example("weights")
def test_whole_weights_stand_for_copies_in_one_cluster(example):
    number = subject_numbers(example)
    weights = 1 + (number % 20 == 0) + 2 * (number % 50 == 1)
    frame = example.study.frame.assign(weight=weights, original=number)
    expanded = fitted(example, with_copies(example, frame, weights - 1), cluster="original")
    assert_agree(results(fitted(example, frame, weights="weight")), results(expanded))


@for_each_example("singletons")
def test_clusters_of_one_and_equal_weights_change_nothing(example):
    frame = example.study.frame.assign(weight=250.0, alone=-subject_numbers(example))
    fit = fitted(example, frame, cluster="alone", weights="weight")
    assert_agree(results(fit), results(usual(example)))


@for_each_example("duplicates", compiles=True)
def test_a_copy_of_each_subject_in_the_same_cluster_changes_nothing(example):
    frame = example.study.frame.assign(pair=subject_numbers(example))
    doubled = with_copies(example, frame, np.ones(len(frame), int))
    assert_agree(results(fitted(example, doubled, cluster="pair")), results(usual(example)))


def clustered_fits(example):
    """In 50 clusters, and in those and a further one of weight zero."""
    number = subject_numbers(example)
    frame = example.study.frame.assign(centre=number % 50, weight=1.0)
    padded = with_copies(example, frame, (number % 20 == 0).astype(int))
    padded.loc[len(frame) :, ["centre", "weight"]] = -1, 0.0
    return [fitted(example, x, cluster="centre", weights="weight") for x in (frame, padded)]


@for_each_example("weight zero", compiles=True)
def test_a_cluster_of_weight_zero_changes_nothing(example):
    plain, padded = clustered_fits(example)
    assert_agree(results(padded), results(plain))


@for_each_example("jackknife", compiles=True)
def test_the_jackknife_skips_weight_zero_and_is_kept_by_a_contrast(example):
    plain, padded = (fit.jackknife() for fit in clustered_fits(example))
    assert_agree(padded.conf_int(), plain.conf_int())
    name = plain.params.index[-1]
    doubled = plain.contrast(lambda p: {name: 2 * p[name]})
    # Its interval may differ, since that of a risk is not symmetric.
    assert doubled.se[name] == pytest.approx(2 * plain.se[name], TOLERANCE)
    assert doubled.df[name] == pytest.approx(plain.df[name], TOLERANCE)


# Derived results and replicates


@for_each_example("direction")
def test_a_contrast_keeps_the_direction_of_benefit(example):
    roles, stated = example.study.roles, {"better": example.better}
    if "arm" in roles and "control" not in roles:
        stated["control"] = example.study.frame[roles["arm"]].min()
    fit = fitted(example, **stated)
    name, worse = fit.params.index[-1], "lower" if example.better == "higher" else "higher"
    same = fit.contrast(lambda p: {name: p[name]})
    margin = abs(fit.params[name]) + same.se[name]
    # A user's own estimator takes a plain frame, which states nothing.
    implied = example.better if example.study.layout is pd.DataFrame else None
    for result in (fit, same):
        default, right, wrong = (
            result.equivalence(margin, name, better=better).p_non_inferior
            for better in (implied, example.better, worse)
        )
        assert default == right != wrong


@for_each_example("empty replicate", compiles=True)
def test_a_replicate_without_those_who_carry_the_information_fails(example):
    fit, marked = usual(example), example.informative(example.study.frame)
    informative = marked.groupby(subject_numbers(example)).any().to_numpy()
    whole, empty = fit._analysis.replicates(np.array([np.ones(len(informative)), ~informative]))
    assert np.isfinite(whole).all() and np.isnan(empty).all()


# What the user changes after the fit


@for_each_example("keywords")
def test_a_fit_keeps_its_lists_and_dicts(example):
    def empty(value):
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                empty(item)
            value.clear()

    keywords = copy.deepcopy(renamed_fields(example.estimator, {}))
    fit = fitted(example, estimator=dataclasses.replace(example.estimator, **keywords))
    empty(keywords)
    assert_agree(results(fitted(example, estimator=fit.estimator)), results(usual(example)))


@for_each_example("function", compiles=True)
def test_a_new_fit_sees_a_changed_function_and_an_old_one_does_not(example):
    number, in_list, in_dict = 0.0, [0.0], {"value": 0.0}

    def set_value(value):
        nonlocal number
        number = in_list[0] = in_dict["value"] = value

    keywords = example.with_function(lambda: max(number, in_list[0], in_dict["value"]))
    estimator = dataclasses.replace(example.estimator, **keywords)
    old = fitted(example, estimator=estimator)

    # A replicate is the fit under its weights. That fit is made first, so that the bootstrap's
    # program is compiled only after the change.
    drawn = next(old._analysis.subjects.sample.bootstrap(2, seed=0))[0]
    frame = example.study.frame.assign(drawn=drawn[subject_numbers(example)])
    replicate = fitted(example, frame, estimator, weights="drawn")

    set_value(1.0)
    np.testing.assert_allclose(old.bootstrap(2, seed=0).draws.loc[0], replicate.params, rtol=1e-5)
    assert not np.allclose(fitted(example, estimator=estimator).params, old.params, rtol=1e-4)
