"""Pausing Python's collector of cycles, while work makes many objects and drops few."""

import atexit
import contextlib
import gc
from collections.abc import Iterator

from jaxcausal.shared_state import shared_by_threads

SELDOM = 50_000  # new objects between two collections


@shared_by_threads
def collection_paused() -> Iterator[None]:
    """With JAX and pandas loaded, each full collection takes about as long as a small fit."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def collection_seldom() -> Iterator[None]:
    """For a command, whose process is ours: few collections while it runs, and none as it exits."""
    thresholds = gc.get_threshold()
    gc.set_threshold(SELDOM, *thresholds[1:])
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
