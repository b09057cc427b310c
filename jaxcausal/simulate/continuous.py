"""A trial in start-stop form, whose subjects leave the protocol at any moment."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.simulate.study import EPISODE_ROLES, Study, check_sd, check_shares


def continuous_trial(
    n: int = 1000,
    *,
    periods: int = 4,
    sd: float = 10.0,
    psi: float = -4.0,
    scale: float = 0.0,
    confounding: float = 0.7,
    doses: bool = False,
    loss: float = 0.0,
    seed: int = 0,
) -> Study:
    """One arm followed from 0 to 2, with columns id, start, stop, x, a (off protocol) and y.

    Y(d) is normal with mean 50 and standard deviation `sd`. The marker x follows it, is lowered by
    leaving, and is measured `periods` times. Subjects leave for good at any moment, with a hazard
    of 0.35 exp(-confounding x). `hazard="x"`, `dose="x"` and `censoring="x"` are right.

    Args:
        psi, scale: Off protocol the outcome moves at the rate D = a (psi + scale y).
        doses: Whether a departure has a size, which depends on x, instead of being 1.
        loss: Roughly the share lost to follow-up, at any moment and more often when x is low.

    Example:
        >>> study = jc.simulate.continuous_trial(200)
        >>> study.data()
        Episodes(200 subjects, 906 rows)
    """
    check_shares(loss=loss)
    check_sd(sd)
    generator = np.random.default_rng(seed)
    standard, edges = generator.standard_normal(n), np.linspace(0, 2, periods + 1)
    marker, dose, taken = np.zeros(n), np.zeros(n), np.zeros(n)
    followed, frames = np.ones(n, bool), []
    for start, stop in itertools.pairwise(edges):
        marker = (
            0.4 * marker + 0.5 * standard + 0.8 * generator.standard_normal(n) - 0.3 * (dose != 0)
        )
        leaves = start + generator.exponential(np.exp(confounding * marker) / 0.35)
        lost = start + generator.exponential(np.exp(0.5 * marker) * 2 / max(loss, 1e-300))
        size = 1 - 0.2 * marker + generator.uniform(-0.9, 0.9, n) if doses else np.ones(n)
        last = np.minimum(lost, stop)
        moment = np.where((dose == 0) & (leaves < last), leaves, start)
        dose = np.where(moment > start, size, dose)
        rows = pd.DataFrame(
            {"id": np.arange(n), "start": moment, "stop": last, "x": marker, "a": dose}
        )
        frames += [rows.assign(start=start, stop=moment, a=0.0)[followed & (moment > start)]]
        frames += [rows[followed]]
        taken, followed = taken + dose * (stop - moment), followed & (lost > stop)
    added = psi * taken if scale == 0 else psi * np.expm1(scale * taken) / scale
    outcome = np.where(followed, (50 + sd * standard) * np.exp(scale * taken) + added, np.nan)
    frame = pd.concat(frames).sort_values(["id", "start"], ignore_index=True)
    frame["y"] = np.where(frame["stop"] == 2, outcome[frame["id"]], np.nan)
    truth = {"psi[Intercept]": psi, "psi[scale:Intercept]": scale, "mean": 50.0}
    return Study(frame, pd.Series(truth), EPISODE_ROLES | {"outcome": "y", "end": 2.0}, Episodes)
