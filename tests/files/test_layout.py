import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from jaxcausal.errors import DataError


def test_row_names_keep_their_column(load):
    assert list(load(",x\n0,5\n1,6\n")) == ["column_1", "x"]


def test_many_batches_stay_aligned(load):
    frame = pd.DataFrame({"x": np.arange(60_000), "y": np.arange(60_000) % 7 / 4})
    assert_frame_equal(load(frame.to_csv(index=False)), frame)


@pytest.mark.parametrize("label", ["Total (n=2)", "Overall"])
def test_other_spellings_of_a_total(load, label):
    with pytest.raises(DataError, match="looks like a total"):
        load(f"id,x,y\na,1,2\nb,3,4\n{label},4,6\n")
