"""What the benchmarks cover, and what they do where a peer or a GPU is absent."""

import numpy as np
import pytest

import jaxcausal as jc
from benchmarks import gpu, speed
from jaxcausal.estimators.base import Estimator


@pytest.mark.parametrize("with_curves", [False, True])
def test_every_estimator_is_held_to_the_cpu(with_curves):
    chosen = {type(case.estimator) for case in gpu.chosen_cases(with_curves=with_curves)}
    public = (getattr(jc, name) for name in jc.__all__)
    assert chosen == {x for x in public if isinstance(x, type) and issubclass(x, Estimator)}


def test_a_number_that_one_device_lacks_is_a_disagreement():
    assert gpu.difference([np.nan, np.inf, 101.0], [np.nan, np.inf, 100.0]) == pytest.approx(0.01)
    assert not gpu.difference([np.nan, 1.0], [1.0, 1.0]) <= gpu.TOLERANCE


@pytest.mark.slow
def test_a_row_whose_peer_is_absent_is_skipped(monkeypatch, capsys, tmp_path):
    monkeypatch.setenv("RSCRIPT", str(tmp_path / "Rscript"))
    monkeypatch.setattr(speed, "publish", None)
    speed.main(["mmrm.fev"])
    assert "Skipped: R is not installed" in capsys.readouterr().out
