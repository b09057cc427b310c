"""Clocks, and the pages that their readings go to."""

from __future__ import annotations

import json
import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parent.parent


class Times(NamedTuple):
    """Seconds."""

    peer: float
    first: float
    compiled: float


class PeerAbsent(Exception):
    """The other side of a comparison is not installed, and `make bench` cannot install it."""


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest of several wall-clock times, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def first_and_compiled(function: Callable[[], Any], repeats: int = 5) -> tuple[float, float, Any]:
    first, result = timed(function)
    return first, timed(function, repeats)[0], result


def in_new_process(module: str, *arguments: str) -> Any:
    """The JSON that a module prints last, run with no compilation cache."""
    environment = {**os.environ, "JAXCAUSAL_CACHE": "off"}
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, cwd=ROOT)
    return json.loads(done.stdout.splitlines()[-1])


def machine() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    device = jax.devices()[0]
    where = "no GPU" if device.platform == "cpu" else device.device_kind
    return (
        f"Measured on {os.cpu_count()} cores ({model[1] if model else platform.processor()}), "
        f"{where}, with Python {platform.python_version()} and JAX {version('jax')}."
    )


def publish(
    page: str, section: str, header: Sequence[str], rows: Sequence[Sequence[str]], note: str
) -> None:
    """Put rows in a page's marked table, in place of those with the same first cell."""
    path, start, end = ROOT / "docs" / page, f"<!-- {section} -->", f"<!-- end of {section} -->"
    before, table, after = re.split(f"{start}|{end}", path.read_text())
    old = [line[2:-2].split(" | ") for line in table.splitlines() if line.startswith("|")][2:]
    merged = {row[0]: row for row in (*old, *rows)}.values()
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *merged)]
    draft = path.with_suffix(".draft")
    draft.write_text("\n".join([before + start, *lines, "", note, end + after]))
    draft.replace(path)
