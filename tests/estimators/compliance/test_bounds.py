import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from tests.assertions import assert_same


def binary_trial(seed=0, **options):
    study = jc.simulate.equivalence_trial(300, periods=3, seed=seed, **options)
    frame = study.frame.assign(y=(study.frame["y"] > 50).where(study.frame["y"].notna()) * 1.0)
    return frame, study.roles


def test_matches_the_formula_of_robins():
    frame, roles = binary_trial(loss=0.1)
    fit = jc.Bounds().fit(jc.Panel(frame, **roles))
    each = frame.groupby("id").agg(arm=("arm", "first"), off=("a", "max"), y=("y", "last"))
    shares = {
        y: ((each["y"] == y) & (each["off"] == 0)).groupby(each["arm"]).mean() for y in (0, 1)
    }
    ends = {
        "lower": np.array([shares[1]["new"], shares[0]["standard"]]),
        "upper": np.array([shares[0]["new"], shares[1]["standard"]]),
    }
    assert fit.params["lower"] == pytest.approx(ends["lower"].sum() - 1)
    assert fit.params["upper"] == pytest.approx(1 - ends["upper"].sum())
    assert fit.params["lower[new]"] == pytest.approx(shares[1]["new"])
    for name, p in ends.items():
        assert fit.se[name] == pytest.approx(np.sqrt((p * (1 - p)).sum() / 300))
    row = fit.bounds().loc["difference"]
    assert row["ci_upper"] == pytest.approx(fit.params["upper"] + 1.644854 * fit.se["upper"])
    assert "difference" in repr(fit)


def test_with_full_compliance_it_is_the_usual_interval():
    frame, roles = binary_trial(stopping={"standard": 0, "new": 0})
    data = jc.Panel(frame, **roles)
    np.testing.assert_allclose(
        jc.Bounds().fit(data).bounds()[["ci_lower", "ci_upper"]], jc.ITT().fit(data).conf_int()
    )


@pytest.mark.slow
def test_interval_covers_a_truth_on_the_bound():
    def covers(seed):
        generator = np.random.default_rng(seed)
        y, arm = generator.random(600) < 0.5, np.arange(600) % 2
        off = (y == arm) & (generator.random(600) < 0.3)
        frame = pd.DataFrame({"y": y, "arm": arm, "a": off})
        fit = jc.Bounds().fit(jc.Panel(frame, outcome="y", treatment="a", arm="arm"))
        row = fit.bounds().loc["difference"]
        return row["ci_lower"] <= 0 <= row["ci_upper"]

    assert np.mean([covers(seed) for seed in range(300)]) == pytest.approx(0.95, abs=0.042)


def test_named_regimes_and_three_arms():
    frame, roles = binary_trial(stopping={"a": 0.2, "b": 0.3, "c": 0.4})
    fit = jc.Bounds().fit(jc.Panel(frame, **roles))
    p = fit.params
    assert p["lower[c, difference]"] == pytest.approx(p["lower[c]"] - p["upper[a]"])
    frame, roles = binary_trial(stopping=0.5)
    fit = jc.Bounds(regime={"never": 0, "always": 1}).fit(jc.Panel(frame, **roles))
    assert fit.params["upper"] - fit.params["lower"] >= 1


@given(seed=st.integers(0, 100), scale=st.floats(0.1, 100))
def test_invariant_to_row_order_and_units(seed, scale):
    frame, roles = binary_trial(loss=0.1)
    fit = jc.Bounds().fit(jc.Panel(frame, **roles))
    frame = frame.sample(frac=1, random_state=seed).assign(y=lambda rows: scale * rows["y"])
    other = jc.Bounds(range=(0, scale)).fit(jc.Panel(frame, **roles))
    np.testing.assert_allclose(other.bounds() / scale, fit.bounds())
    assert_same(
        other.contrast(lambda p: p["lower"] / scale), fit.contrast(lambda p: p["lower"]), 1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "needs range="), ({"range": (0, 50)}, "outside range"), ({"range": 5}, "two finite")],
)
def test_bad_input(options, message):
    with pytest.raises(jc.DataError, match=message):
        jc.Bounds(**options).fit(jc.simulate.equivalence_trial(100).data())
