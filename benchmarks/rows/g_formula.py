"""The g-formula: 5,000 subjects, 12 periods, two regimes, at least 5,000 simulated for each.

The peer simulates 5,000 paths for each regime and for the natural course, and we simulate 20,000
for each regime. It is slow at running averages, so `risks` has none.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled
from jaxcausal.simulate import Study

# It runs in pygformula's own environment, on one core and then on all. It prints its best
# wall-clock time, its CPU time on one core, and the estimates under the two regimes.
PEER = """
import contextlib, io, json, os, sys, time, warnings
import joblib, matplotlib, numpy as np, pandas as pd
matplotlib.use = lambda *args, **kwargs: None  # it asks for Qt on import
from pygformula import ParametricGformula
from pygformula.interventions import static
warnings.simplefilter("ignore")
joblib.parallel_config(backend="multiprocessing")  # forked workers keep that patch
wall, cpu = [], []
for parallel in (False, False, True, True):
    data = pd.read_csv("study.csv")
    start, used = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        model = ParametricGformula(
            obs_data=data, id="id", time_name="time", time_points=12, outcome_name="y",
            int_descript=["never", "always"], n_simul=5000, sim_trunc=False,
            Intervention1_a=[static, np.zeros(12)], Intervention2_a=[static, np.ones(12)],
            parallel=parallel, ncores=min(3, os.cpu_count()), **json.loads(sys.argv[1]),
        )
        model.fit()
    wall.append(time.perf_counter() - start)
    cpu.append(time.process_time() - used)
print(json.dumps([min(wall), min(cpu[:2]), np.array(model.g_results[1:]).tolist()]))
"""
REGIMES = {"never": 0, "always": 1}
PEER_MODELS = {
    "ymodel": "y ~ x + z + cumavg_x + cumavg_a",
    "covnames": ["z", "x", "a"],
    "covtypes": ["binary", "normal", "binary"],
    "covmodels": ["z ~ lag1_z + lag1_a", "x ~ lag1_x + z + lag1_a", "a ~ x + z + lag1_a"],
}


def _peer(study: Study, **keywords: object) -> tuple[float, float, list]:
    python = os.path.abspath(os.environ["PYGFORMULA_PYTHON"])
    with tempfile.TemporaryDirectory() as folder:
        study.frame.to_csv(f"{folder}/study.csv", index=False)
        output = subprocess.check_output([python, "-c", PEER, json.dumps(keywords)], cwd=folder)
    return json.loads(output.splitlines()[-1])


def two_regimes() -> Times:
    study = jc.simulate.feedback_study(5000, periods=12)
    estimator = jc.GFormula(
        covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
        outcome="x + z + cum(x) + cum(a)",
        regime=REGIMES,
        simulations=5000,
    )
    first, compiled, fit = first_and_compiled(lambda: estimator.fit(study.data()))
    seconds, _, means = _peer(study, outcome_type="continuous_eof", **PEER_MODELS)
    monte_carlo_error = study.frame["y"].std() / np.sqrt(5000)  # a little above the peer's
    np.testing.assert_allclose(fit.params[:2], means, atol=4 * monte_carlo_error)
    return Times(seconds, first, compiled)


def risks() -> Times:
    """The cumulative incidence at every time, with a competing event."""
    study = jc.simulate.event_study(5000, periods=12, competing=0.15)
    estimator = jc.GFormula(
        covariates={"x": "lag(x) + lag(a)"},
        outcome="x + a",
        competing="x + a",
        regime=REGIMES,
        simulations=5000,
    )
    cpu = []

    def work() -> pd.DataFrame:
        used, curve = time.process_time(), estimator.fit(study.data()).curve()
        cpu.append(time.process_time() - used)
        return curve.table.pivot(index="parameter", columns="time", values="estimate")

    first, compiled, ours = first_and_compiled(work)
    seconds, peer_cpu, theirs = _peer(
        study,
        outcome_type="survival",
        ymodel="y ~ x + a",
        compevent_name="d",
        compevent_model="d ~ x + a",
        covnames=["x", "a"],
        covtypes=["binary", "binary"],
        covmodels=["x ~ lag1_x + lag1_a", "a ~ x + lag1_a"],
    )
    np.testing.assert_allclose(ours.loc[["risk[never]", "risk[always]"]], theirs, atol=0.005)
    print(f"CPU seconds: {peer_cpu:.3g} for pygformula, {min(cpu):.3g} for ours", file=sys.stderr)
    return Times(seconds, first, compiled)


def risks_with_averages() -> Times:
    """The covariates and histories of `two_regimes`, with an event in place of its outcome."""
    frame = jc.simulate.feedback_study(5000, periods=12).frame
    hazard = expit(-3.2 + 0.3 * frame["x"] + 0.3 * frame["z"] - 0.4 * frame["a"])
    frame["y"] = (np.random.default_rng(0).random(len(frame)) < hazard) * 1
    frame = frame[frame.groupby("id")["y"].cumsum() == frame["y"]]
    study = Study(frame, pd.Series(), {"id": "id", "time": "time", "treatment": "a", "event": "y"})
    estimator = jc.GFormula(
        covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
        outcome="x + z + I(cum(x) / (time + 1)) + I(cum(a) / (time + 1))",
        regime=REGIMES,
        simulations=5000,
    )
    first, compiled, fit = first_and_compiled(lambda: estimator.fit(study.data()))
    seconds, _, theirs = _peer(study, outcome_type="survival", **PEER_MODELS)
    np.testing.assert_allclose(fit.params[:2], np.array(theirs)[:, -1], atol=0.01)
    return Times(seconds, first, compiled)
