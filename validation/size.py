"""How often each test rejects in studies where its hypothesis is true."""

from __future__ import annotations

import warnings

import numpy as np

import jaxcausal as jc
from validation.coverage import MOST_FAILED, remarks
from validation.null_studies import NULL_STUDIES, NullStudy

HEADER = ("Test", "n", "Studies", "Level", "Rejected")
STAGES = (1000, 4000)  # a study stops at the first of these at which all its tests pass
SLACK = 2.0  # Monte Carlo errors


def _rejections(null: NullStudy, seed: int) -> list[float]:
    """By test: 1 if it rejects, 0 if not, and NaN if it or the fit was refused."""
    found = [np.nan] * len(null.tests)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        try:
            fit = null.estimator.fit(null.study(null.n, seed=seed).data())
        except jc.JaxCausalError:
            return found
        for i, test in enumerate(null.tests):
            try:
                found[i] = float(test.p_value(fit) < test.level)
            except jc.JaxCausalError:
                continue
    return found


def rows(name: str, studies: int | None = None) -> tuple[list[list[str]], list[str]]:
    """A row for each test of that study, and the names of those that miss their level.

    With a number of `studies`, it runs just those, and is not judged.
    """
    null = next(x for x in NULL_STUDIES if x.name == name)
    levels, results = np.array([test.level for test in null.tests]), []
    for count in STAGES if studies is None else (studies,):
        results += [_rejections(null, seed) for seed in range(len(results), count)]
        table = np.ma.masked_invalid(results)
        rejected, failed = table.mean(axis=0).filled(np.nan), 1 - table.count(axis=0) / count
        error = np.sqrt(levels * (1 - levels) / count)
        holds = (rejected <= levels + SLACK * error) & (rejected >= levels / 2)
        if (passes := holds & (failed <= MOST_FAILED)).all():
            break
    names = [f"{test.name}, {null.name}" for test in null.tests]
    found = ([f"{x:.1%}", *remarks(failed=y)] for x, y in zip(rejected, failed, strict=True))
    cells = [
        [name, f"{null.n:,}", f"{count:,}", f"{level:.1%}", "; ".join(shares)]
        for name, level, shares in zip(names, levels, found, strict=True)
    ]
    return cells, [x for x, ok in zip(names, passes, strict=True) if not ok and studies is None]
