"""Sequential trials: 20,000 subjects, 24 periods, and a trial in each."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled

# It runs in pySEQTarget's own environment, with glum and no bootstrap. It prints the better of two
# wall-clock times and CPU times, and the risks of the two arms at every time.
#
# Those risks are from a third run, off the clock, in which glum converges fully. That run also
# drops the weights' factor for the treatment at a trial's start. Ours have none, but the peer's do
# when they are fitted before the data are expanded, which is its faster way.
PEER = """
import functools, json, sys, time, warnings
import glum, polars as pl
from pySEQTarget import SEQopts, SEQuential
from pySEQTarget.analysis import _outcome_fit
warnings.simplefilter("ignore")
data, wall, cpu = pl.read_csv("study.csv"), [], []
def fitted():
    options = SEQopts(
        km_curves=True, glm_package="glum", **json.loads(sys.argv[2]),
        covariates="a_bas * followup + followup_sq + trial + trial_sq + x_bas + z",
    )
    model = SEQuential(
        data, id_col="id", time_col="time", eligible_col="eligible", treatment_col="a",
        outcome_col="y", time_varying_cols=["x"], method=sys.argv[1], parameters=options,
    )
    model.expand()
    model.fit()
    return model
for _ in range(2):
    start, used = time.perf_counter(), time.process_time()
    fitted().survival()
    wall.append(time.perf_counter() - start)
    cpu.append(time.process_time() - used)
strict = functools.partial(glum.GeneralizedLinearRegressor, gradient_tol=1e-9)
sys.modules["pySEQTarget.helpers._glum_fit"].GeneralizedLinearRegressor = strict
model = fitted()
if model.weighted:
    rows = model.DT.with_columns(pl.col("weight") / pl.col("weight").first().over("id", "trial"))
    model.outcome_model = [{"outcome": _outcome_fit(model, rows, "y", model.covariates, True)}]
model.survival()
risks = model.km_data.filter((pl.col("estimate") == "risk") & (pl.col("followup") > 0))
risks = risks.sort("a", "followup")["pred"].to_numpy().reshape(2, -1)
print(json.dumps([min(wall), min(cpu), risks.tolist()]))
"""
ROLES = {"id": "id", "time": "time", "treatment": "a", "event": "y"}
# The terms are those that the peer has by default.
INTENTION_TO_TREAT = jc.SequentialTrials(
    eligible="eligible", outcome="a * followup + I(followup**2) + time + I(time**2) + x + z"
)
PER_PROTOCOL = jc.SequentialTrials(
    eligible="eligible",
    outcome=INTENTION_TO_TREAT.outcome,
    estimand="per_protocol",
    # The peer has a model for each past treatment, and leaves the first period out of them.
    propensity="(lag(a) + I(time == 0)) * (x + z)",
    numerator="(lag(a) + I(time == 0)) * z",
)


def simulated(subjects: int = 20_000, periods: int = 24) -> pd.DataFrame:
    """A marker `x` and a trait `z` lead to treatment and to the event. New users are eligible."""
    generator = np.random.default_rng(0)
    z, x = generator.normal(size=(2, subjects))
    a, treated, stopped, ended = np.zeros((4, subjects), bool)
    # The peer names an entry by the digits of its id and trial, so the ids must be equally long.
    ids, rows = 10**6 + np.arange(subjects), []
    for period in range(periods):
        x = 0.7 * x - 0.2 * a + 0.7 * generator.normal(size=subjects)
        a = generator.random(subjects) < expit(-3.2 + 6 * a + 0.4 * x + 0.2 * z)
        y = generator.random(subjects) < expit(-4.8 + 0.4 * x + 0.3 * z - 0.4 * a)
        columns = {"id": ids, "time": period, "x": x, "z": z}
        marks = {"eligible": ~treated, "in_trial": ~stopped, "a": a, "y": y}
        rows.append(pd.DataFrame(columns | {name: x * 1 for name, x in marks.items()})[~ended])
        treated, stopped, ended = treated | a, stopped | (treated & ~a), ended | y
    return pd.concat(rows).sort_values(["id", "time"], ignore_index=True)


def _compared(estimator: jc.SequentialTrials, method: str, **options: Any) -> Times:
    frame, cpu = simulated(), []

    def work() -> pd.DataFrame:
        used, curve = time.process_time(), estimator.fit(jc.Panel(frame, **ROLES)).curve()
        cpu.append(time.process_time() - used)
        return curve.table.pivot(index="parameter", columns="time", values="estimate")

    first, compiled, ours = first_and_compiled(work)
    python = os.path.abspath(os.environ["PYSEQTARGET_PYTHON"])
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(f"{folder}/study.csv", index=False)
        command = [python, "-c", PEER, method, json.dumps(options)]
        output = subprocess.check_output(command, cwd=folder)
    seconds, peer_cpu, theirs = json.loads(output.splitlines()[-1])
    print(f"CPU seconds: {peer_cpu:.3g} for pySEQTarget, {min(cpu):.3g} for ours", file=sys.stderr)
    np.testing.assert_allclose(ours.loc[["risk[untreated]", "risk[treated]"]], theirs, atol=1e-6)
    return Times(seconds, first, compiled)


def intention_to_treat() -> Times:
    return _compared(INTENTION_TO_TREAT, "ITT")


def per_protocol() -> Times:
    models = {"denominator": "x + z", "numerator": "z"}
    rows = ["in_trial", "in_trial"]  # on which ours are fitted
    return _compared(
        PER_PROTOCOL, "censoring", weighted=True, weight_eligible_colnames=rows, **models
    )
