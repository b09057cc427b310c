"""Telling someone who is watching why they wait."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

PATIENCE = 1.0  # seconds

_one_notice = threading.Lock()


def _is_watched() -> bool:
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def progress_bar(total: int, what: str, show: bool | None) -> Any:
    """A progress bar. By default it shows in a terminal or a notebook, once the work takes time."""
    from tqdm import tqdm

    hidden = not _is_watched() if show is None else not show
    return tqdm(total=total, desc=what, disable=hidden, delay=0 if show else 0.5, leave=False)


@contextlib.contextmanager
def notice(text: str) -> Iterator[None]:
    """In a terminal or a notebook, show a line if the block takes long, and erase it at the end."""
    if not _is_watched() or not _one_notice.acquire(blocking=False):
        yield
        return
    from tqdm import tqdm

    shown = []
    timer = threading.Timer(
        PATIENCE, lambda: shown.append(tqdm(desc=text, bar_format="{desc}", leave=False))
    )
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        for line in shown:
            line.close()
        _one_notice.release()
