"""`python -m validation [--studies N] [WORD ...]`: bias, coverage and the size of tests.

Words choose the cases whose names contain one, and "size" chooses the tests; by default all run.
Unless a number of studies is given, the results replace their rows in docs/validation.md, and the
run fails if a sound case does not cover, or a test does not hold its level.
"""

from __future__ import annotations

import argparse
import concurrent.futures
import multiprocessing
import os

from benchmarks.timing import publish
from validation import size
from validation.cases import ALL
from validation.coverage import row, take_a_core
from validation.null_studies import NULL_STUDIES

SEEDS = "Seeds count up from 0."
DESIGN = ("Case", "Parameter", "n", "Studies")
TABLES = (
    ("coverage", (*DESIGN, "Bias", "Spread", "SE / spread", "Coverage", "Notes")),
    ("hard designs", (*DESIGN, "Coverage", "Sandwich", "Width", "Notes")),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--studies", type=int)
    options = parser.parse_args()
    words = options.words or [""]
    cases = [c for c in ALL if any(word in c.name for word in words)]
    nulls = [x.name for x in NULL_STUDIES if any(word in f"size, {x.name}" for word in words)]
    os.environ.update(JAXCAUSAL_COMPILE="full", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    queue = context.Queue()
    for core in cores:
        queue.put(core)
    with concurrent.futures.ProcessPoolExecutor(len(cores), context, take_a_core, (queue,)) as pool:
        futures = [pool.submit(row, case.name, options.studies) for case in cases]
        sizes = [pool.submit(size.rows, name, options.studies) for name in nulls]
        for case, future in zip(cases, futures, strict=True):
            print(" | ".join(cells := future.result().cells), flush=True)
            if options.studies is None:
                publish("validation.md", *TABLES[case.hard], [cells], SEEDS)
        missed = [each.cells[0] for future in futures if not (each := future.result()).passes]
        for table, off_level in (future.result() for future in sizes):
            print(*map(" | ".join, table), sep="\n", flush=True)
            missed += off_level
            if options.studies is None:
                publish("validation.md", "size", size.HEADER, table, SEEDS)
    if missed:
        raise SystemExit("These are out of range: " + "; ".join(missed))


if __name__ == "__main__":
    main()
