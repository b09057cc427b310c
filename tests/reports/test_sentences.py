import pytest

import jaxcausal as jc
from jaxcausal.reports.sentences import in_words

TRIAL = jc.simulate.switching_trial(300)


def sentence(fit, name):
    return in_words(fit, {"parameter": name, **fit.summary().loc[name]}, 0.95)


def test_a_difference_in_risks_is_given_in_percentage_points():
    fit = jc.ITT(horizon=2).fit(TRIAL.data())
    (_, new, control), (lower, upper) = 100 * fit.params[::-1], 100 * fit.conf_int().iloc[-1]
    said = sentence(fit, "difference")
    assert said.startswith("The risk of the event by stop 2 is ")
    assert said.index(f"{new:.1f}%") < said.index("against") < said.index(f"{control:.1f}%")
    assert f"percentage points (95% interval {lower:.1f} to {upper:.1f})" in said.replace(
        "\u2212", "-"
    )
    ratio = fit.hazard_ratio()
    assert f"{1 - ratio.params.item():.0%} lower" in sentence(ratio, "hazard_ratio")


@pytest.mark.filterwarnings("ignore::jaxcausal.DataWarning")
def test_printed_results_have_no_p_value_for_a_mean():
    fit = jc.ITT().fit(jc.simulate.dropout_trial(90, dropout=0).data())
    lengths = [len(line.split()) for line in repr(fit).splitlines()[3:6]]
    assert lengths == [5, 5, 6]
