"""For every estimator, a subgroup's result is the fit to that subgroup's rows."""

import pandas as pd

from tests.estimators.common.fits import (
    assert_agree,
    attempt,
    changed,
    fitted,
    for_each_example,
    may_warn,
    refused,
    results,
    subject_numbers,
)

pytestmark = may_warn


@for_each_example("subgroups", compiles=True)
def test_a_level_is_the_fit_to_its_own_rows_at_the_same_horizon(example):
    most = subject_numbers(example) != 7
    most &= subject_numbers(example) % 16 != 3
    frame = example.study.frame.assign(group=pd.Series(most).map({True: "most"}).to_numpy())
    fit = fitted(example, frame)
    found = attempt(fit.subgroups, "group", fit.params.index[-1])
    assert refused(found) == fit._gives_bounds, found
    if fit._gives_bounds:
        return
    horizon = fit._task.outcome.horizon
    estimator = example.estimator if horizon is None else changed(example, horizon=horizon)
    expected = fitted(example, frame[most], estimator)
    assert_agree(results(found.fits["group", "most"]), results(expected))
    assert found.table["subjects"].sum() == subject_numbers(example).max() + 1
    assert "most" in repr(found)
