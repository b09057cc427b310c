"""Comparisons on public data that no package on PyPI ships. CONTRIBUTING.md says where it is."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest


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
