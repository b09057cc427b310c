"""Losing the benefit is one thing, and showing harm is another."""

import numpy as np
import pytest

import jaxcausal as jc

pytestmark = pytest.mark.slow
STUDY = jc.simulate.dropout_trial(150, seed=2019)
GRID = {"drug": np.linspace(-30, 0, 7), "placebo": [-5, 0, 5]}


@pytest.mark.parametrize(
    ("better", "above", "below"),
    [
        ("higher", "benefit", "harm"),
        ("lower", "harm", "benefit"),
        (None, "a value above 0", "a value below 0"),
    ],
)
def test_each_change_has_its_own_words_and_its_own_colour(better, above, below):
    estimator = jc.ReferenceBased(covariates="base", strategy="missing_at_random")
    curve = estimator.fit(STUDY.data(better=better, gaps="missing")).sensitivity(delta=GRID)
    tipping = curve.tipping_point()
    line = tipping.table[tipping.table["delta[placebo]"] == 0][::-1]
    changes = [f"{above} is no longer shown", "the estimate falls below 0", f"{below} is shown"]
    assert line["change"].tolist() == changes
    lost, _, reversed_at = line["delta[drug]"]
    assert (
        f"With delta[placebo] = 0, {changes[0]} at delta[drug] = {lost:.4g}, and {changes[2]} at "
        f"delta[drug] = {reversed_at:.4g}."
    ) in repr(tipping)
    legend = curve.plot().get_legend()
    assert [x.get_text() for x in legend.get_texts()][:3:2] == [f"{above} is shown", changes[2]]
    assert len({x.get_facecolor() for x in legend.get_patches()}) == 3
