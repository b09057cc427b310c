"""Learners under scikit-learn's own settings, with searches, splitters and seeds."""

import joblib
import numpy as np
import pytest
import sklearn
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import (
    AdaBoostClassifier,
    RandomForestClassifier,
    StackingClassifier,
    VotingClassifier,
)
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import jaxcausal as jc
from jaxcausal.processes.learners.learning import fresh_copy
from jaxcausal.processes.learners.predictors import fitted

RNG = np.random.default_rng(0)
X, GROUPS, WEIGHTS = RNG.normal(size=(120, 2)), np.arange(120) // 3, RNG.uniform(0.2, 2, 120)
Y = (X[:, 0] + RNG.logistic(size=120) > 0) * 1


def estimate(learner):
    model = jc.DoublyRobust(propensity=jc.Learner(learner, "x + z"), outcome="x", folds=2)
    return model.fit(jc.simulate.nonlinear_study(300).data()).params.iloc[0]


def chances(estimator, weights=None):
    copy = fresh_copy(estimator, 0, classifies=True)
    return fitted(copy, X, Y, weights, levels=2, groups=GROUPS)(X)


class Recorded(GroupKFold):
    seen = None

    def split(self, X, y=None, groups=None):
        type(self).seen = groups
        return super().split(X, y, groups)


def search(estimator=None):
    return GridSearchCV(estimator or LogisticRegression(), {}, cv=Recorded(2))


def test_data_frames_as_output_reach_every_thread():
    by_name = FunctionTransformer(lambda table: table.iloc[:, :2])
    plain = estimate(make_pipeline(StandardScaler(), LogisticRegression()))
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config("threading"):
        found = estimate(make_pipeline(StandardScaler(), by_name, LogisticRegression()))
    assert found == pytest.approx(plain)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    "learner",
    [
        "default",
        make_pipeline(StandardScaler(), LogisticRegression()),
        AdaBoostClassifier(n_estimators=3),
    ],
)
def test_settings_change_no_prediction(learner, weights):
    plain = chances(learner, weights)
    with sklearn.config_context(transform_output="pandas", enable_metadata_routing=True):
        np.testing.assert_allclose(chances(learner, weights), plain)


def test_requested_weights_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        steps = StandardScaler(), LogisticRegression()
        pipeline = make_pipeline(*(x.set_fit_request(sample_weight=True) for x in steps))
        found = chances(pipeline, WEIGHTS)
        expected = pipeline.fit(X, Y, sample_weight=WEIGHTS / WEIGHTS.mean()).predict_proba(X)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    ("learner", "weights"),
    [
        (search(), None),
        (search(), WEIGHTS),
        (make_pipeline(StandardScaler(), search()), None),
        (make_pipeline(StandardScaler(), search()), WEIGHTS),
        (CalibratedClassifierCV(LogisticRegression(), cv=Recorded(2)), WEIGHTS),
        (StackingClassifier([("m", LogisticRegression())], cv=Recorded(2)), None),
        (VotingClassifier([("m", search())], voting="soft"), None),
    ],
)
def test_a_grouped_splitter_gets_the_subjects(learner, weights, routing):
    Recorded.seen = None
    with sklearn.config_context(enable_metadata_routing=routing):
        chances(learner, weights)
    np.testing.assert_array_equal(Recorded.seen, GROUPS)


def test_the_candidates_of_a_search_are_seeded_on_a_copy():
    forest = RandomForestClassifier(3)
    learner = GridSearchCV(Pipeline([("m", LogisticRegression())]), [{"m": [forest]}], cv=2)
    np.testing.assert_array_equal(chances(learner), chances(learner))
    assert forest.random_state is None
