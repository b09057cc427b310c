"""Start-stop studies that several tests share."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc

MODELS = {"propensity": "x", "censoring": "x"}


def wide(study):
    """Subjects by periods: the rows, the decisions, the rows at risk of loss, and the losses."""
    table = study.frame.pivot(index="id", columns="start")
    x, a, event = (table[name].fillna(0).to_numpy() for name in ("x", "a", "event"))
    present, stop = table["stop"].notna().to_numpy(), table["stop"].to_numpy()
    decides = present & (np.cumsum(a, axis=1) == a)
    exposed = present & (event == 0) & (np.arange(8) < 7)
    lost = exposed & ~np.roll(present, -1, axis=1)
    return x, a, event, np.nan_to_num(stop - np.arange(8)), decides, exposed, lost


def crossover_trial(n, seed=0):
    """Controls cross over after progression (x). The log hazard ratio of treatment is -0.5."""
    generator, frames = np.random.default_rng(seed), []
    new = np.arange(n) % 2 == 1
    a, x, alive = new * 1, np.zeros(n), np.ones(n, bool)
    for k in range(10):
        x = np.maximum(x, generator.random(n) < 0.15)
        a = np.maximum(a, generator.random(n) < expit(-3.5 + 2.5 * x))
        dies = generator.random(n) < 0.04 * np.exp(1.3 * x - 0.5 * a)
        row = {"arm": np.where(new, "new", "usual"), "x": x, "a": a, "event": dies * 1}
        frames.append(pd.DataFrame({"id": range(n), "start": k, "stop": k + 1, **row})[alive])
        alive = alive & ~dies
    return pd.concat(frames)


def episodes(frame, **roles):
    usual = {"id": "id", "start": "start", "stop": "stop", "treatment": "a", "event": "event"}
    return jc.Episodes(frame, **usual | roles)
