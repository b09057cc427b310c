"""Building a cohort from 5 million records in no order, against sorting them by subject and day."""

from __future__ import annotations

import numpy as np
import pandas as pd

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

SUBJECTS = 500_000
SIZES = {"labs": 2_500_000, "diagnoses": 1_000_000, "drugs": 1_500_000}
CODES = {
    "labs": ["hdl", "sbp"],
    "diagnoses": ["diabetes", "admission", "admission", "stroke"],
    "drugs": ["statin"],
}


def tables() -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Records from two years before time zero to five years after it."""
    generator = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": np.arange(SUBJECTS)})
    subjects["age"] = generator.integers(30, 90, SUBJECTS)
    subjects["futime"] = generator.integers(1, 1825, SUBJECTS)
    records = {
        name: pd.DataFrame(
            {
                "id": generator.integers(SUBJECTS, size=size),
                "day": generator.integers(-730, 1825, size),
                "code": generator.choice(np.array(CODES[name], object), size),
                "value": generator.integers(20, 120, size) * 1.0,
            }
        )
        for name, size in SIZES.items()
    }
    return subjects, records


def cohort(subjects: pd.DataFrame, records: dict[str, pd.DataFrame]) -> jc.Episodes:
    """Every record is read by some column."""
    return jc.Records(
        subjects,
        records,
        id="id",
        time="day",
        stop="futime",
        event=jc.First("diagnoses", where="code == 'stroke'"),
        baseline={
            "sbp": jc.Latest("labs", "value", where="code == 'sbp'", within=730),
            "admissions": jc.Count("diagnoses", where="code == 'admission'", within=365),
        },
        updated={
            "hdl": jc.Latest("labs", "value", where="code == 'hdl'", within=730),
            "diabetes": jc.Ever("diagnoses", where="code == 'diabetes'"),
            "statin": jc.Exposure("drugs", supply="value", gap=30, stockpile=True),
        },
        eligible="age >= 40",
    ).to_episodes(treatment="statin")


def to_episodes() -> Times:
    subjects, records = tables()
    first, again, _ = first_and_compiled(lambda: cohort(subjects, records), 3)
    stacked = pd.concat(records, ignore_index=True)
    return Times(timed(lambda: stacked.sort_values(["id", "day"]), 4)[0], first, again)
