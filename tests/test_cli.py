from pathlib import Path

import pytest

import jaxcausal as jc
from jaxcausal import demo
from jaxcausal.cli import main


def test_version_and_demo(capsys, monkeypatch):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"jaxcausal {jc.__version__}\n"
    folders = []
    monkeypatch.setattr(demo, "run", folders.append)
    assert main(["demo"]) == main(["demo", "--out", "here"]) == 0
    assert folders == [Path("jaxcausal-demo"), Path("here")]


def test_help_describes_every_command(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    shown = capsys.readouterr().out
    assert all(words in shown for words in ("Run an analysis", "Validate a plan", "Analyse a"))
