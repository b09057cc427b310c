"""`python -m validation [--studies N] [WORD ...]`: bias, standard errors and coverage.

Words choose the cases whose names contain one; by default all run. With the default number of
studies, the results replace their rows in docs/validation.md, and the run fails if a sound case
does not cover.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import multiprocessing
import os

from benchmarks.timing import publish
from validation.cases import CASES
from validation.coverage import SMALL_CASES, STUDIES, row, take_a_core

FIGURES = ("Bias", "Spread", "SE / spread", "Coverage", "Failed", "Warned")
TABLES = (
    ("coverage", ("Case", "Parameter", "n", "Studies", *FIGURES)),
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
            print(" | ".join(cells := future.result().cells), flush=True)
            if options.studies == STUDIES:
                publish("validation.md", *TABLES[small], [cells], "Seeds count up from 0.")
    if missed := [each.cells[0] for future in futures if not (each := future.result()).passes]:
        raise SystemExit("Coverage or failures are out of range for: " + "; ".join(missed))


if __name__ == "__main__":
    main()
