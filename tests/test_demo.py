import re

import pytest

from jaxcausal.cli import main


@pytest.mark.slow
def test_the_naive_analyses_mislead_and_the_others_do_not(tmp_path, capsys, monkeypatch):
    monkeypatch.delenv("JAXCAUSAL_COMPILE")
    assert not main(["demo", "--out", str(tmp_path)])
    text = capsys.readouterr().out
    rows = re.findall(r"^(.+?) +\d\d\.\d\d .*\( ?(\S+), +(\S+)\)", text, re.MULTILINE)
    missed = [name for name, low, high in rows if not float(low) < 0 < float(high)]
    assert len(rows) == 10
    assert missed == ["Intention to treat", "Per protocol"]
    assert "Posterior probability of equivalence" in text
    assert [path.name for path in tmp_path.iterdir()] == ["alpha3.png"]
