import os
import random
import time

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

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
settings.register_profile(
    "deep",
    settings.get_profile("quick"),
    max_examples=10,
    derandomize=False,
    phases=[Phase.explicit, Phase.generate],  # shrinking would compile a program at each step
    report_multiple_bugs=False,
    print_blob=True,
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--until", type=float, help="shuffle the tests, and start none after this time"
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("until"):
        random.Random(config.getoption("hypothesis_seed")).shuffle(items)


def pytest_runtest_setup(item):
    until = item.config.getoption("until")
    if until and time.time() > until:
        pytest.skip("time is up")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
