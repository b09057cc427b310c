"""`make test-deep`: rounds of the tests marked `deep`, each with a new seed, until time is up.

Each round is a process of its own, which frees the programs that the one before compiled.
"""

import argparse
import random
import re
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

FOLDER = Path("build/deep")


def command(seed, *arguments):
    options = ["-m", "deep", "--hypothesis-profile=deep", f"--hypothesis-seed={seed}"]
    return [sys.executable, "-m", "pytest", "-q", *options, *arguments]


def run_round(seed, until, arguments):
    """The number of tests that ran, and each failure as a test and its message."""
    log, report = FOLDER / f"{seed}.log", FOLDER / f"{seed}.xml"
    options = [f"--until={until}", f"--junitxml={report}", "-o", "junit_family=xunit1"]
    with log.open("w") as output:
        run = subprocess.run(command(seed, *options, *arguments), stdout=output, stderr=output)
    if run.returncode not in (0, 1):
        return 0, [("tests", f"pytest ended with status {run.returncode}")]
    tests = [x for x in ElementTree.parse(report).iter("testcase") if x.find("skipped") is None]
    report.unlink()
    return len(tests), [
        (f"{test.get('file')}::{test.get('name')}", found.get("message", "").partition("\n")[0])
        for test in tests
        for found in (*test.iter("failure"), *test.iter("error"))
    ]


def explore(until, arguments, faults):
    while time.time() < until:
        seed = random.randrange(10**9)
        count, failures = run_round(seed, until, arguments)
        print(f"Seed {seed}: {count} tests, {len(failures)} failed", flush=True)
        for test, message in failures:
            kind = (test, re.sub(r"-?\d[\d.e+-]*", "", message)[:80])
            faults.setdefault(kind, []).append((seed, message))
        if not count:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--workers", type=int, default=1)
    options, arguments = parser.parse_known_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    until, faults = time.time() + 60 * options.minutes, {}
    with ThreadPoolExecutor(options.workers) as pool:
        for job in [pool.submit(explore, until, arguments, faults) for _ in range(options.workers)]:
            job.result()
    for (test, _), found in sorted(faults.items()):
        seed, message = found[0]
        print(f"\n{test}, in {len(found)} rounds\n  {message}\n  Log: {FOLDER / f'{seed}.log'}")
        print(f"  Again: {shlex.join(command(seed, test))}")
    print(f"\n{len(faults)} distinct faults")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
