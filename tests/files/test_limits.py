import gzip

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxcausal.errors import DataError
from jaxcausal.files import limits
from jaxcausal.files.read import read


def test_limits(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    large = b"x,y\n" + b"1,2\n" * 1000
    for content in (large, gzip.compress(large), large[:400]):
        with pytest.raises(DataError, match="too large"):
            load(content)


@pytest.mark.parametrize(
    "note",
    [
        pa.array(["text " * 200] * 5000),
        pa.array([b"x" * 1000] * 5000, pa.binary(1000)),
        pa.array([["text " * 20] * 10] * 5000),
    ],
    ids=["text", "bytes", "lists"],
)
def test_a_repeated_value_in_parquet_counts_each_time(tmp_path, monkeypatch, note):
    monkeypatch.setattr(limits, "MAX_BYTES", 1_000_000)
    pq.write_table(pa.table({"note": note}), tmp_path / "large.parquet")
    with pytest.raises(DataError, match="too large"):
        read(tmp_path / "large.parquet")
    pq.write_table(pa.table({"note": note[:500]}), tmp_path / "small.parquet")
    assert len(read(tmp_path / "small.parquet")) == 500


def test_a_long_text_that_stata_stores_once_counts_each_time(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 1_000_000)
    frame = pd.DataFrame({"note": ["text " * 200] * 2000})
    frame.to_stata(tmp_path / "notes.dta", version=118, convert_strl=["note"])
    with pytest.raises(DataError, match="too large"):
        read(tmp_path / "notes.dta")
