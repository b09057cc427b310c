import json
import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its threads spin while the workers share cores
os.environ.setdefault("JAXCAUSAL_COMPILE", "quick")
settings.register_profile(
    "quick",
    max_examples=5,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


class Reference:
    """Public data sets, and what other software gives on them."""

    def __init__(self, folder):
        self.folder = folder
        self.values = {}
        for path in sorted(folder.glob("values*.json")):
            self.values |= json.loads(path.read_text())

    def __getitem__(self, name):
        return self.values[name]

    def frame(self, name):
        return pd.read_csv(next(self.folder.glob(f"{name}.csv*")))


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("JAXCAUSAL_REFERENCE")
    if not folder:
        pytest.skip("JAXCAUSAL_REFERENCE does not name the folder of reference data")
    return Reference(Path(folder))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
