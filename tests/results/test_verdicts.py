"""No verdict guesses the control, the direction of benefit, or which difference is meant."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcausal as jc

SIZE = 400


def deaths(**counts):
    arm = np.repeat(list(counts), SIZE)
    died = np.concatenate([np.arange(SIZE) < count for count in counts.values()]) * 1
    return pd.DataFrame({"arm": arm, "died": died, "day": np.where(died, 5.0, 10.0)})


def fitted(frame, **stated):
    return jc.ITT().fit(jc.Panel(frame, outcome="died", arm="arm", **stated)).sandwich()


DOUBLED = deaths(new=80, standard=40)
SE = np.sqrt((0.2 * 0.8 + 0.1 * 0.9) / SIZE)


def test_non_inferiority_needs_the_direction_and_then_follows_it():
    unstated = fitted(DOUBLED, control="standard")
    with pytest.raises(jc.SpecificationError, match="better="):
        bool(unstated.equivalence(0.03).non_inferior)
    assert "no verdict" in repr(unstated.equivalence(0.03))
    stated = fitted(DOUBLED, control="standard", better="lower").equivalence(0.03)
    for result in (stated, unstated.equivalence(0.03, better="lower")):
        assert result.p_non_inferior == pytest.approx(stats.norm.cdf(0.07 / SE))
        assert not result.non_inferior


@pytest.mark.parametrize("better", [None, "lower", "higher"])
def test_an_event_may_be_good_or_bad(better):
    roles = {"arm": "arm", "control": "standard", "better": better}
    fit = jc.ITT(horizon=9).fit(jc.Episodes(DOUBLED, stop="day", event="died", **roles))
    assert fit.equivalence(0.03).better == fit.ratio().equivalence(1.25).better == better


def test_only_a_symmetric_margin_does_without_the_control():
    fit = fitted(DOUBLED, better="lower")
    assert fit.equivalence(0.2).equivalent and "the control" not in repr(fit)
    for verdict in (
        lambda: fit.equivalence(0.2).non_inferior,
        lambda: fit.equivalence((-0.2, 0.05)),
        lambda: fit.equivalence((-np.inf, 0.03)),
        lambda: fit.ratio().equivalence((0, 1.25)),
        lambda: fit.contrast(lambda p: 100 * p["difference"]).equivalence(3).non_inferior,
    ):
        with pytest.raises(jc.SpecificationError, match="control="):
            verdict()


def test_converting_episodes_states_no_more_than_they_did():
    data = jc.Episodes(DOUBLED, stop="day", event="died", arm="arm", better="lower")
    subjects = data.to_panel(5)._subjects
    assert subjects.control_in_doubt and subjects.better == "lower"


def test_a_margin_with_one_limit_claims_non_inferiority_alone():
    result = fitted(DOUBLED, control="standard").equivalence((-np.inf, 0.2))
    assert result.non_inferior and result.better == "lower" and "Equivalence" not in repr(result)
    assert result.upper == pytest.approx(0.1 + stats.norm.ppf(0.975) * SE)
    with pytest.raises(jc.SpecificationError, match="non_inferior"):
        bool(result.equivalent)
    with pytest.raises(jc.SpecificationError, match="other side"):
        fitted(DOUBLED, control="standard", better="lower").equivalence((-0.03, np.inf))


def test_non_inferiority_is_judged_at_one_sided_0_025():
    fit, margin = fitted(DOUBLED, control="standard", better="lower"), 0.1 + 1.8 * SE
    assert fit.equivalence(margin).equivalent and not fit.equivalence(margin).non_inferior
    assert fit.equivalence(margin, alpha=0.05).non_inferior


def test_the_probability_of_benefit_needs_the_direction():
    posterior = fitted(DOUBLED, control="standard").posterior(draws=20)
    with pytest.raises(jc.SpecificationError, match="better="):
        jc.posterior_probabilities(posterior)
    chances = jc.posterior_probabilities(posterior, 0.5)
    assert chances["equivalence"] == 1 and chances.drop("equivalence").isna().all()
    assert jc.posterior_probabilities(posterior, better="lower")["benefit"] == 0


def test_the_best_rule_needs_the_direction():
    data = jc.simulate.decision_study(100).data(better=None)
    with pytest.raises(jc.SpecificationError, match="better="):
        jc.OptimalRegime(blip="1 + x", propensity="x").fit(data)


@pytest.fixture(scope="module")
def three():
    return fitted(deaths(a=42, b=80, standard=40), control="standard")


def test_three_arms_are_tested_jointly_and_all_compared(three):
    risks = np.array([42, 80, 40]) / SIZE
    precision = SIZE / (risks * (1 - risks))
    expected = precision @ (risks - np.average(risks, weights=precision)) ** 2
    assert (three.test().statistic, three.test().df) == (pytest.approx(expected), 2)
    comparison = jc.compare(three)
    assert list(comparison.table["estimate"]) == pytest.approx([0.005, 0.1])
    labels = [x.get_text() for x in comparison.plot().get_yticklabels()]
    assert labels == ["difference[a]: ITT", "difference[b]: ITT"]
    for method in (
        three.confidence_set,
        lambda: three.equivalence(1),
        lambda: comparison.parameter,
    ):
        with pytest.raises(jc.SpecificationError, match=r"difference\[a\], difference\[b\]"):
            method()


@pytest.mark.parametrize(("above", "below"), [("b", "standard"), ("b", "a"), ("standard", "a")])
def test_an_odds_ratio_has_woolfs_interval_and_is_tested_against_one(three, above, below):
    def odds(p, arm):
        return p[f"mean[{arm}]"] / (1 - p[f"mean[{arm}]"])

    row = three.contrast(lambda p: odds(p, above) / odds(p, below)).summary().iloc[0]
    cells = np.array([[x, 1 - x] for x in three.params[[f"mean[{above}]", f"mean[{below}]"]]])
    log, se = np.log(row["estimate"]), np.sqrt((1 / (SIZE * cells)).sum())
    assert row["p_value"] == pytest.approx(2 * stats.norm.sf(abs(log) / se))
    assert row["lower"] == pytest.approx(np.exp(log - stats.norm.ppf(0.975) * se))


def test_ratios_of_identical_arms_show_no_effect():
    fit = fitted(deaths(new=40, standard=40), control="standard")
    found = fit.contrast(
        lambda p: {
            "ratio": p["mean[new]"] / p["mean[standard]"],
            "percent": 100 * p["mean[new]"] / p["mean[standard]"],
        }
    )
    assert list(found.summary()["p_value"]) == pytest.approx([1, np.nan], nan_ok=True)
    assert found.test("percent").p_value == pytest.approx(1)


@pytest.mark.slow
def test_regimes_that_everyone_follows_alike_do_not_differ():
    random, n = np.random.default_rng(0), 1000
    began = random.uniform(1, 89, n)
    end = np.where(random.random(n) < began / 100, random.uniform(100, 350, n), 360.0)
    before = pd.DataFrame({"id": range(n), "start": 0.0, "stop": began, "a": 0, "y": 0})
    rows = pd.concat([before, before.assign(start=began, stop=end, a=1, y=(end < 360) * 1)])
    data = jc.Episodes(rows, id="id", start="start", stop="stop", treatment="a", event="y", end=360)
    regimes = {"usual": jc.ModifiedRegime("a"), "grace": jc.GracePeriod(4)}
    fit = jc.IPW(regime=regimes, propensity="C(period)").fit(data.to_panel(30))
    by_hand = fit.contrast(lambda p: p["risk[grace]"] - p["risk[usual]"])
    for result in (fit, fit.ratio(), fit.rmst(), fit.hazard_ratio(), by_hand):
        assert result.summary()["p_value"].iloc[-1] == result.test().p_value == 1


@pytest.mark.parametrize(("margin", "ratio"), [((-0.3, np.inf), False), ((0, 1.5), True)])
def test_a_forest_plot_shows_a_margin_with_one_limit(margin, ratio):
    fit = fitted(DOUBLED, control="standard")
    ax = jc.compare(fit.ratio() if ratio else fit).plot(margin=margin)
    (shade,) = ax.patches
    ends = shade.get_x(), shade.get_x() + shade.get_width()
    left, right = ax.get_xlim()
    assert ends == pytest.approx((left, 1.5) if ratio else (-0.3, right))
    assert left < margin[ratio] < right


def test_a_column_of_pairs_is_not_taken_for_arms():
    with pytest.raises(jc.SpecificationError, match="cluster="):
        jc.Panel(DOUBLED.assign(pair=np.arange(2 * SIZE) // 2), outcome="died", arm="pair")
