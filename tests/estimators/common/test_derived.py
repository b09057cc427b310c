"""What is made from a fit keeps its meaning, whatever the user changes afterwards."""

import copy
import dataclasses

import numpy as np
import pandas as pd

from tests.estimators.common.fits import (
    assert_agree,
    fitted,
    for_each_example,
    renamed_fields,
    results,
    subject_numbers,
    usual,
)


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
