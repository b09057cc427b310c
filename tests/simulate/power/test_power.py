import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc

ROLES = {"outcome": "y", "arm": "arm", "control": "placebo", "better": "higher"}


def normal_trial(n, seed, effects=(0.5,), **roles):
    names = ["placebo", "low", "high"][: len(effects) + 1]
    y = np.random.default_rng(seed).normal(np.repeat([0, *effects], n))
    return jc.Panel(pd.DataFrame({"arm": np.repeat(names, n), "y": y}), **ROLES | roles)


def t_test_power(n, effect=0.5):
    return stats.nct.sf(stats.t.ppf(0.975, 2 * n - 2), 2 * n - 2, effect * np.sqrt(n / 2))


def each_fit(curve, trial):
    return [jc.ITT().fit(trial(n, seed=seed)) for n, seed in curve.verdicts.index]


@pytest.fixture(scope="module")
def curve():
    return jc.power(jc.ITT(), normal_trial, np.linspace(100, 50, 2), studies=200)


def test_the_curve_is_that_of_the_t_test(curve):
    table = curve.table
    assert list(table["n"]) == [50, 100]
    assert (abs(table["power"] - t_test_power(table["n"])) < 3 * table["se"]).all()
    np.testing.assert_allclose(table["se"] ** 2, table["power"] * (1 - table["power"]) / 200)
    assert (table["lower"] < table["power"]).all() and (table["power"] < table["upper"]).all()
    assert "80% power at n = " in repr(curve) and "<table" in curve._repr_html_()


@pytest.mark.slow
def test_the_sample_size_is_that_of_the_t_test():
    curve = jc.power(jc.ITT(), normal_trial, [50, 100], studies=2000)
    # power.t.test(delta = 0.5, power = 0.8) in R. The Monte Carlo error of n is about 1.3 here.
    assert curve.sample_size(0.8) == pytest.approx(63.8, abs=4)


def test_the_sample_size_is_read_off_the_curve_that_is_drawn(curve):
    n, line = curve.sample_size(0.85), curve.plot().lines[0]
    assert np.interp(n - 1, *line.get_data()) < 0.85 <= np.interp(n, *line.get_data())


def test_a_target_beyond_the_sizes_is_refused(curve):
    with pytest.raises(jc.IdentificationError, match=r"sizes=\[100, 200, 400\]"):
        curve.sample_size(0.995)
    with pytest.raises(jc.IdentificationError, match=r"sizes=\[13, 25, 50\]"):
        curve.sample_size(0.2)
    with pytest.raises(jc.SpecificationError, match="a share"):
        curve.sample_size(80)


def test_no_size_is_read_far_towards_a_power_of_one():
    curve = jc.power(jc.ITT(), functools.partial(normal_trial, effects=(1,)), [4, 128], studies=10)
    with pytest.raises(jc.IdentificationError, match=r"sizes=\[4, 10, 23, 54, 128\]"):
        curve.sample_size(0.8)
    assert "80% power between n = 4 and 128" in repr(curve)


def test_a_size_keeps_its_studies_whatever_else_is_asked(curve):
    fewer = jc.power(jc.ITT(), normal_trial, 50, studies=10)
    pd.testing.assert_frame_equal(fewer.verdicts, curve.verdicts[:10])


def test_superiority_counts_only_a_benefit():
    harmful = functools.partial(normal_trial, effects=(-2,))
    found = [
        jc.power(jc.ITT(), harmful, 50, studies=4, **options).table["power"][0]
        for options in ({}, {"decision": "difference"})
    ]
    assert found == [0, 1]


@pytest.mark.parametrize(
    ("options", "by_hand"),
    [
        ({"decision": "equivalence", "margin": 0.8}, lambda x: x.equivalence(0.8).equivalent),
        (
            {"decision": "non_inferiority", "margin": 0.01},
            lambda x: x.conf_int()["lower"]["difference"] > -0.01,
        ),
        ({"alpha": 0.01}, lambda x: x.conf_int(0.99)["lower"]["difference"] > 0),
    ],
)
def test_each_keyword_decides_as_the_fit_does(options, by_hand):
    curve = jc.power(jc.ITT(), normal_trial, 50, studies=12, **options)
    expected = list(map(by_hand, each_fit(curve, normal_trial)))
    assert curve.verdicts.iloc[:, 0].tolist() == expected and 0 < sum(expected) < 12


def test_three_arms_have_a_power_for_each_for_any_and_for_all():
    trial = functools.partial(normal_trial, effects=(0.3, 0.6))
    curve = jc.power(jc.ITT(), trial, 50, multiplicity="holm", studies=12)
    shown = pd.DataFrame([x.multiplicity("holm")["p_value"] < 0.05 for x in each_fit(curve, trial)])
    expected = shown.assign(any=shown.any(axis=1), all=shown.all(axis=1))
    assert list(curve.verdicts) == list(expected)
    np.testing.assert_array_equal(curve.verdicts, expected)
    assert len(curve.plot().get_legend().get_texts()) == 4
    with pytest.raises(jc.SpecificationError, match="any, all"):
        curve.sample_size(0.5)


@pytest.mark.slow
def test_the_log_rank_test_has_schoenfeld_s_power():
    def trial(n, seed):
        arm = np.arange(2 * n) % 2
        time = np.random.default_rng(seed).exponential(np.where(arm, 1.5, 1.0))
        frame = pd.DataFrame({"arm": arm, "t": time, "d": 1})
        return jc.Episodes(frame, stop="t", event="d", arm="arm", control=0)

    (row,) = jc.power(jc.ITT(), trial, 60, decision="logrank", studies=300).table.itertuples()
    assert abs(row.power - stats.norm.cdf(np.log(1.5) * np.sqrt(120 / 4) - 1.96)) < 3 * row.se


def test_a_refused_study_is_counted_and_warnings_come_once():
    def trial(n, seed):
        frame = normal_trial(n, seed, (3,))._frame
        frame = frame.assign(y=frame["y"].mask((frame.index == 0) & (seed % 3 == 0)))
        return jc.Panel(frame, **ROLES)

    with pytest.warns(jc.JaxCausalWarning) as given:
        curve = jc.power(jc.ITT(phi3=0.1), trial, 50, studies=12)
    lost = [seed for _, seed in curve.verdicts.index if seed % 3 == 0]
    assert curve.refusals["seed"].tolist() == lost and "censoring=" in curve.refusals["message"][0]
    assert curve.table[["refused", "power"]].values.tolist() == [[len(lost), (12 - len(lost)) / 12]]
    assert [x.category for x in given] == [jc.ConvergenceWarning, jc.DataWarning]
    assert f"{12 - len(lost)} of the 12 studies gave a DataWarning" in str(given[1].message)


def test_the_progress_bar_counts_the_studies(capsys):
    jc.power(jc.ITT(), normal_trial, [50, 60], studies=2, progress=True)
    assert "Studies" in (shown := capsys.readouterr().err) and "/4" in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margin": 1}, "what margin= is for"),
        ({"decision": "non_inferiority"}, "needs the protocol's margin"),
        ({"decision": "superior"}, "is not known"),
        ({"decision": lambda fit: fit.test().p_value}, "True or False"),
        ({"decision": lambda fit: True, "alpha": 0.1}, "alpha= has no part"),
        ({"multiplicity": "fixed_sequence"}, "needs its order"),
        ({"parameter": "mean[low]"}, "no value that stands for no effect"),
        ({"sizes": [50.5]}, "whole number"),
        ({"sizes": []}, "at least one"),
        ({"estimator": jc.ITT}, "an estimator first"),
        ({"study": jc.simulate.dropout_trial(20)}, "without calling it"),
        ({"study": pd.DataFrame()}, "not a DataFrame"),
        ({"study": lambda n: None}, r"study\(n, seed=0\)"),
        ({"study": lambda n, seed: pd.DataFrame()}, "must return jc.Panel"),
        ({"study": lambda n, seed: normal_trial(n, 0)}, "Every seed gives the same"),
        ({"study": functools.partial(normal_trial, better=None)}, "better="),
        ({"study": jc.simulate.dropout_trial}, "None of the first 10 studies.*censoring="),
        ({"simulations": 5}, "no keyword"),
    ],
)
def test_mistakes_are_named(options, message):
    given = {"estimator": jc.ITT(), "study": normal_trial, "sizes": 50, "studies": 10}
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.power(**given | options)


@pytest.mark.slow
def test_a_margin_is_not_put_on_a_blip_for_want_of_a_second_arm():
    trial = functools.partial(jc.simulate.equivalence_trial, stopping=0.25)
    with pytest.raises(jc.JaxCausalError, match="no single `difference`"):
        jc.power(jc.SNMM(propensity="x"), trial, 200, decision="non_inferiority", margin=2)


def test_a_parameter_may_name_a_ratio():
    def trial(n, seed):
        frame = normal_trial(n, seed)._frame
        return jc.Panel(frame.assign(y=frame["y"] + 5), **ROLES)

    asked = {"decision": "non_inferiority", "margin": 1.01, "parameter": "ratio"}
    curve = jc.power(jc.ITT(), trial, 20, studies=8, **asked)
    by_hand = [fit.ratio().non_inferiority(1.01).shown for fit in each_fit(curve, trial)]
    assert curve.verdicts["non_inferiority"].tolist() == by_hand
    assert len(set(by_hand)) == 2
