import pytest

from jaxcausal.errors import DataError, DataWarning


def test_columns(load):
    assert list(load(" ID ,CHANGE\n1,2\n")) == ["ID", "CHANGE"]
    assert list(load(" ID ,CHANGE\n1,2\n", columns=["id", "absent"])) == ["id", "CHANGE"]
    assert list(load("a,A\n1,2\n", columns=["A", "a"])) == ["a", "A"]
    with pytest.raises(DataError, match="'a' and 'A' both match"):
        load("a,A\n1,2\n", columns=["a"])
    with pytest.warns(DataWarning, match="stays text"):
        assert load("y,seen\n1,01/02/2024\n", columns=["y"]).seen[0] == "01/02/2024"
