"""`python -m validation [--studies N] [WORD ...]`: bias, standard errors and coverage.

Words choose the cases whose names contain one; by default all run. Unless a number of studies is
given, the results replace their rows in docs/validation.md, and the run fails if a sound case
does not cover.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import multiprocessing
import os

from benchmarks.timing import publish
from validation.cases import ALL
from validation.coverage import row, take_a_core

DESIGN, ERRORS = ("Case", "Parameter", "n", "Studies"), ("Bias", "Spread", "SE / spread")
FIGURES = ("Coverage", "Sandwich", "Width", "Failed", "Warned")
TABLES = (("coverage", (*DESIGN, *ERRORS, *FIGURES)), ("hard designs", (*DESIGN, *FIGURES)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--studies", type=int)
    options = parser.parse_args()
    cases = [c for c in ALL if any(word in c.name for word in options.words or [""])]
    os.environ.update(JAXCAUSAL_COMPILE="full", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    queue = context.Queue()
    for core in cores:
        queue.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(cores), context, take_a_core, (queue,)) as pool:
        futures = [pool.submit(row, case.name, options.studies) for case in cases]
        for case, future in zip(cases, futures, strict=True):
            print(" | ".join(cells := future.result().cells), flush=True)
            if options.studies is None:
                publish("validation.md", *TABLES[case.hard], [cells], "Seeds count up from 0.")
    if missed := [each.cells[0] for future in futures if not (each := future.result()).passes]:
        raise SystemExit("Coverage, width or failures are out of range for: " + "; ".join(missed))


if __name__ == "__main__":
    main()
