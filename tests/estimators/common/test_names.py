"""What arms, regimes and levels are called changes no result, nor does their order."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

import jaxcausal as jc
from tests.estimators.common.fits import (
    TOLERANCE,
    assert_agree,
    assert_alike,
    attempt,
    changed,
    drawn,
    fitted,
    for_each_example,
    has_layout,
    has_role,
    may_warn,
    on_panel,
    refused,
    renamed,
    renamed_fields,
    results,
    some_subjects,
    usual,
    with_copies,
)

# These sort otherwise by case or by number, or are words that results use.
WORDS = st.permutations(["B", "a", "dose 10", "dose 5, oral", "mean", "é", "all"])
NUMBERS = st.permutations([0, 1, 2, 10, -1, 0.5])


def relabelled(data, column, names):
    """The column under these new names, perhaps as a Categorical with its levels in any order."""
    column = column.map(names)
    if data.draw(st.booleans(), label="categorical"):
        order = data.draw(st.permutations(sorted(column.dropna().unique())), label="order")
        return column.astype(pd.CategoricalDtype(order))
    return column


def by_label(fit, rename=lambda label: label):
    """`results`, after a change to the parts of each label."""
    return results(fit).set_axis([str(rename(label)) for label in fit._labels])


def with_arms(example, frame, names, control):
    """The fit, with the arms under new names in the keywords too."""
    keywords = {
        keyword: {names.get(key, key): item for key, item in value.items()}
        for keyword, value in renamed_fields(example.estimator, {}).items()
        if isinstance(value, dict)
    }
    roles = {"arm": example.study.roles.get("arm", "arm"), "control": control}
    return fitted(example, frame, changed(example, **keywords), **roles)


@for_each_example("arm names", where=has_role("arm"))
@drawn
def test_arms_may_have_any_names_in_any_order(example, data):
    frame, arm = example.study.frame, example.study.roles["arm"]
    control = example.study.roles.get("control", frame[arm].min())
    names = dict(zip(frame[arm].unique(), data.draw(WORDS | NUMBERS), strict=False))
    frame = frame.assign(**{arm: relabelled(data, frame[arm], names)})
    expected = by_label(usual(example), lambda x: x._replace(arm=names.get(x.arm)))
    assert_agree(results(with_arms(example, frame, names, names[control])), expected)


def fits_each_arm_alone(example):
    return has_layout(example) and not example.estimator._spans_arms(example.study.data())


@for_each_example("further arm", compiles=True, where=fits_each_arm_alone)
@may_warn  # of thin support in the further arm
@drawn
def test_a_further_arm_leaves_the_others_as_they_were(example, data):
    frame, roles = example.study.frame, example.study.roles
    arm, control = roles.get("arm", "arm"), roles.get("control", "first")
    frame = frame.assign(**{arm: frame.get(arm, control)})
    chosen = (frame[arm] == frame[arm].min()) & some_subjects(example, data, 0.95)
    extended = with_copies(example, frame, chosen.to_numpy(int))
    other = next(iter(set(frame[arm]) - {control}), control)

    def with_its_arm(label):  # among two arms a difference does not name it, and alone nothing does
        if label.arm is None and isinstance(example.estimator, jc.Bounds):
            label = label._replace(term="difference")
        return label._replace(arm=label.arm or other)

    expected, tests = by_label(usual(example), with_its_arm), []
    for name in "another", "yet another":  # the first and the last in sorted order
        extended.loc[len(frame) :, arm] = name
        fit = with_arms(example, extended, {}, control)
        assert_agree(results(fit).reindex(expected.index), expected)
        tests.append(attempt(lambda fit=fit: fit.test().p_value))
    assert all(map(refused, tests)) or tests[0] == pytest.approx(tests[1], TOLERANCE)


def names_regimes(example):
    return isinstance(getattr(example.estimator, "regime", None), dict)


@for_each_example("regime names", where=names_regimes)
@drawn
def test_regimes_may_have_any_names_in_any_order(example, data):
    regimes, fit = example.estimator.regime, usual(example)
    names = dict(zip(regimes, data.draw(WORDS | NUMBERS), strict=False))
    order = data.draw(st.permutations(list(regimes)))
    found = fitted(
        example, estimator=changed(example, regime={names[x]: regimes[x] for x in order})
    )
    expected = by_label(fit, lambda x: x._replace(regime=x.regime and str(names[x.regime])))
    expected.loc["difference", "estimate"] *= 1 if order == list(regimes) else -1
    assert_agree(results(found), expected)


def sets_treatment(example):
    kinds = jc.IPW | jc.ICE | jc.DoublyRobust | jc.TMLE | jc.GFormula
    return on_panel(example) and isinstance(example.estimator, kinds)


@for_each_example("treatment levels", compiles=True, where=sets_treatment)
@drawn
def test_the_levels_of_a_treatment_may_have_any_names(example, data):
    frame, treatment = example.study.frame, example.study.roles["treatment"]
    names = dict(enumerate(data.draw(WORDS.map(lambda x: x[:2]) | NUMBERS.map(lambda x: x[:2]))))
    frame = frame.assign(**{treatment: frame[treatment].map(names)})

    def recoded(regime):
        if isinstance(regime, dict):
            return {name: recoded(own) for name, own in regime.items()}
        return [*map(recoded, regime)] if isinstance(regime, list) else names[regime]

    taken = f"I({treatment} == {names[1]!r})"
    terms = {treatment: taken, f"lag({treatment})": f"lag({taken}, fill=0)"}
    estimator = renamed(example.estimator, terms, words=r"lag\(\w+\)|\w+")
    regime = recoded(example.estimator.regime if names_regimes(example) else 0)
    found = fitted(example, frame, dataclasses.replace(estimator, regime=regime))
    assert_alike(found, usual(example))


def has_formula_of_covariate(example):
    return re.search(rf"'[^']*\b{example.covariates[0]}\b", repr(example.estimator)) and has_layout(
        example
    )


@for_each_example("covariate levels", compiles=True, where=has_formula_of_covariate)
@may_warn
@drawn
def test_the_levels_of_a_covariate_may_have_any_names_in_any_order(example, data):
    frame, name = example.study.frame, example.covariates[0]
    levels = frame[name] if frame[name].nunique() == 2 else np.ceil(3 * frame[name].rank(pct=True))
    names = dict(zip(np.unique(levels), data.draw(WORDS), strict=False))
    columns = levels.map(dict(zip(names, "pqr", strict=False))), relabelled(data, levels, names)
    expected, found = (results(fitted(example, frame.assign(**{name: x}))) for x in columns)
    if any(f"{name}[" in label for label in expected.index):  # coefficients follow the reference
        expected, found = (x[~x.index.str.startswith("psi")] for x in (expected, found))
    assert_agree(found, expected)
