import numpy as np
import pytest

import jaxcausal as jc


def trial(**options):
    return jc.simulate.equivalence_trial(250, **options)


def test_matches_a_plain_score_test():
    study = trial(confounding=0.2, loss=0.1)
    test = jc.random_compliance_test(study.data(), propensity="C(time) + x + time")
    frame = study.frame[study.frame.groupby("id")["a"].cumsum() <= study.frame["a"]]
    for arm, rows in frame.groupby("arm"):
        centred = rows[["x", "a"]] - rows.groupby("time")[["x", "a"]].transform("mean")
        scores = (centred["x"] * centred["a"]).groupby(rows["id"]).sum()
        assert test[arm].statistic == pytest.approx(scores.mean() ** 2 * 250 / scores.var(ddof=0))
    assert test.df == 2
    assert test.statistic == pytest.approx(sum(x.statistic for x in test.arms.values()))
    assert "Arm new" in repr(test)


def p_values(count, **options):
    studies = (trial(confounding=0, seed=seed, **options) for seed in range(count))
    return np.array([jc.random_compliance_test(x.data(), "x + lag(x)").p_value for x in studies])


@pytest.mark.slow
@pytest.mark.parametrize("count", [150, pytest.param(2000, marks=pytest.mark.slow)])
def test_size(count):
    assert abs((p_values(count) < 0.05).mean() - 0.05) < 3.3 * np.sqrt(0.0475 / count)


def test_detects_confounding_whatever_the_row_order():
    study = trial()
    test = jc.random_compliance_test(study.data(), propensity="x")
    shuffled = study.frame.sample(frac=1, random_state=0).assign(x=lambda rows: 9 * rows["x"] + 500)
    other = jc.random_compliance_test(jc.Panel(shuffled, **study.roles), propensity="x")
    assert test.p_value < 1e-10
    assert other.statistic == pytest.approx(test.statistic)


def test_an_arm_in_which_nobody_leaves_has_no_test():
    test = jc.random_compliance_test(trial(stopping={"old": 0, "new": 0.3}).data(), "x")
    assert (list(test.arms), test.df) == (["new"], 1)


@pytest.mark.parametrize(
    ("propensity", "message"),
    [("C(time)", "nothing to test"), ("a", r"lag\(a\)"), ("y", "outcome itself")],
)
def test_bad_input(propensity, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.random_compliance_test(trial().data(), propensity=propensity)
