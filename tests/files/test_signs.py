import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal import columns
from jaxcausal.errors import DataError


@pytest.mark.parametrize("style", ["({})", "({}.5)", "(1,20{})", "{}-", "\u2013{}", "\u2212 {}"])
@pytest.mark.parametrize("others", [[], ["0"], [0, 1, None]])
def test_negative_numbers_held_as_text_are_no_factor(style, others):
    series = pd.Series([style.format(i) for i in (1, 2, 3, 1, 2)] + others, name="change")
    with pytest.raises(DataError, match=r"'change' should be numeric.*C\(change\)"):
        columns.values(series, str)
    assert isinstance(columns.values(series, str, labels=True), pd.Categorical)


@pytest.mark.parametrize(
    "labels", [["18-24", "25\u201364", "65+"], ["(0,5]", "(5,9]"], ["-", "1+", "2+"]]
)
def test_labels_with_signs_are_a_factor(labels):
    assert list(columns.values(pd.Series(labels), str)) == labels


def test_text_from_a_file_that_declares_it_is_refused_by_the_fit(tmp_path):
    study = jc.simulate.equivalence_trial(60, seed=1)
    change = np.where(study.frame.x > 1, "1", "(2)")
    study.frame.assign(change=change).to_parquet(tmp_path / "trial.parquet")
    data = jc.Panel(jc.read(tmp_path / "trial.parquet"), **study.roles)
    with pytest.raises(DataError, match="'change' should be numeric"):
        jc.IPCW(propensity="change").fit(data)
