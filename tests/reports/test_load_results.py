import json

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.reports import saved


def test_json_is_strict_and_keeps_infinite_limits(tmp_path):
    table = pd.DataFrame({"lower": [-np.inf, np.nan, 0.1], "name": ["inf", "", "NaN"]})
    tables = {"estimates": table, "messages": pd.DataFrame({"severity": []}, dtype=object)}
    text = saved.to_json(saved.Results("", "", 0.95, [], {}, tables, {}))
    document = json.loads(text, parse_constant=pytest.fail)
    (tmp_path / "results.json").write_text(text)
    pd.testing.assert_frame_equal(jc.load_results(tmp_path)["estimates"], table, check_dtype=False)
    for content, words in [
        (json.dumps(document | {"format": 2}), "Upgrade jaxcausal"),
        (text[:50], "damaged"),
        ("[]", "damaged"),
    ]:
        (tmp_path / "results.json").write_text(content)
        with pytest.raises(jc.DataError, match=words):
            jc.load_results(tmp_path)
