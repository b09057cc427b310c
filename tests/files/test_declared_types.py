import struct
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

from jaxcausal.files.read import read


def test_parquet_keeps_its_index_and_declared_text(tmp_path):
    frame = pd.DataFrame(
        {
            "id": [2**60, 2**60 + 1],
            "site": ["1", "2"],
            "treated": pd.array([True, None]),
            "smoker": pd.Categorical(["yes", "no"]),
        }
    )
    frame.set_index("id").to_parquet(tmp_path / "trial.parquet")
    expected = frame.assign(treated=[1, np.nan], smoker=[1, 0])
    assert_frame_equal(read(tmp_path / "trial.parquet"), expected)


def test_a_marker_stored_in_single_precision(tmp_path):
    pd.DataFrame({"y": np.float32([1.5, -99.9])}).to_stata(tmp_path / "y.dta", write_index=False)
    np.testing.assert_array_equal(read(tmp_path / "y.dta", missing=[-99.9])["y"], [1.5, np.nan])
    pd.DataFrame({"y": [1e8, 2.0]}).to_parquet(tmp_path / "y.parquet")
    assert read(tmp_path / "y.parquet", missing=[99999999])["y"].notna().all()


def test_declared_levels_lose_their_stray_spaces(tmp_path):
    arm = pd.Categorical(["old", "new ", "new", " ", None], ["old", "new", "new ", " "], True)
    pd.DataFrame({"arm": arm}).to_parquet(tmp_path / "arm.parquet")
    found = read(tmp_path / "arm.parquet")["arm"].cat
    assert (list(found.categories), found.ordered) == (["old", "new"], True)
    assert list(found.codes) == [0, 1, 1, -1, -1]


def test_a_row_that_sas_has_deleted_is_left_out(tmp_path):
    """SAS leaves the row in place, and marks it in a map of bits after the page's rows."""
    raw = bytearray((Path(__file__).parent / "trial.sas7bdat").read_bytes())
    page, rows_start, row_length = len(raw) - 4096, 40, 29
    raw[page + 32] |= 0x80  # the page has deleted rows
    raw[page + rows_start + 3 * row_length] = 0b0100_0000  # the second
    struct.pack_into("<q", raw, raw.index(b"\xf7" * 4) + 56, 1)  # their number in the file
    (tmp_path / "trial.sas7bdat").write_bytes(raw)
    assert read(tmp_path / "trial.sas7bdat").id.tolist() == ["007", "013"]
