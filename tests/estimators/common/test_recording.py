"""How the data are written down changes no result."""

import dataclasses

import pandas as pd
import pytest

from tests.estimators.common.fits import (
    assert_agree,
    assert_follows_units,
    assert_renaming_is_harmless,
    fitted,
    for_each_example,
    results,
    subject_numbers,
    usual,
)
from tests.estimators.examples.example import Scale, Units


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
    assert_follows_units(example, results(fitted(example, frame, estimator, **roles)), units)
