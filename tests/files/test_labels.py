import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataWarning
from jaxcausal.files.read import read


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels(tmp_path, kind):
    path = tmp_path / f"trial.{kind}"
    frame = pd.DataFrame({"a": [0, 1, 1], "smoker": [1, 2, 1], "stage": [3, 1, 2], "y": [5, 7, 99]})
    labels = {
        "a": {0: "Placebo", 1: "Drug"},
        "smoker": {1: "Yes", 2: "No"},
        "stage": {1: "low", 2: "middle", 3: "high"},
        "y": {99: "Refused"},
    }
    getattr(pyreadstat, f"write_{kind}")(frame, str(path), variable_value_labels=labels)
    with pytest.warns(DataWarning, match="99 is labelled 'Refused'"):
        read(path)
    found = read(path, missing={"y": [99]})
    assert found.a.tolist() == [0, 1, 1]
    assert found.smoker.tolist() == [1, 0, 1]
    assert found.stage.tolist() == ["high", "low", "middle"]
    assert list(found.stage.cat.categories) == ["low", "middle", "high"]
    assert read(path, missing=[99], text=["a"]).a.tolist() == ["Placebo", "Drug", "Drug"]
    assert_frame_equal(read(path, labels=False), frame)
