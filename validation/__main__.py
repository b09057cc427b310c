"""`python -m validation [--studies N] [WORD ...]`: bias, standard errors and coverage.

Words choose the cases whose names contain one; by default all run. With the default number of
studies, the results replace their rows in docs/validation.md.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import multiprocessing
import os

from benchmarks.timing import publish
from validation.cases import CASES
from validation.coverage import SMALL_CASES, row, take_a_core

STUDIES = 1000
TABLES = (
    (
        "coverage",
        ("Case", "Parameter", "n", "Bias", "Spread", "SE / spread", "Coverage", "Failed", "Warned"),
    ),
    ("small samples", ("Case", "Sandwich covers", "Failed", "Jackknife covers", "Failed")),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--studies", type=int, default=STUDIES)
    options = parser.parse_args()
    names = [c.name for c in CASES if any(word in c.name for word in options.words or [""])]
    jobs = [(name, False) for name in names] + [(n, True) for n in SMALL_CASES if n in names]
    os.environ.update(JAXCAUSAL_COMPILE="full", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    queue = context.Queue()
    for core in cores:
        queue.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(cores), context, take_a_core, (queue,)) as pool:
        futures = [pool.submit(row, name, options.studies, small) for name, small in jobs]
        for (_, small), future in zip(jobs, futures, strict=True):
            print(" | ".join(cells := future.result()), flush=True)
            if options.studies == STUDIES:
                section, header = TABLES[small]
                publish("validation.md", section, header, [cells], f"{STUDIES:,} studies a row.")


if __name__ == "__main__":
    main()
