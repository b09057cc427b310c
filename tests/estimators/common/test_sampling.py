"""Weights and clusters mean the same to every estimator."""

import numpy as np
import pytest

from tests.estimators.common.fits import (
    TOLERANCE,
    assert_agree,
    fitted,
    for_each_example,
    results,
    subject_numbers,
    usual,
    with_copies,
)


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
