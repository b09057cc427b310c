"""Files that other programs wrote."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import jaxcausal as jc

pytestmark = pytest.mark.slow


def test_public_data_sets_are_read_as_pandas_reads_them(reference):
    for path in reference.folder.glob("*.csv*"):
        expected = pd.read_csv(path, dtype={"POOLINV": str})
        expected = expected.astype(dict.fromkeys(expected.select_dtypes(bool), int))
        assert_frame_equal(jc.read(path), expected, check_dtype=False, rtol=1e-12, atol=0)
