"""Changing what belongs to the whole process, such as its warning filters, from several threads."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TypeAlias

Scope: TypeAlias = Callable[[], contextlib.AbstractContextManager[None]]

_filtering = threading.RLock()


def shared_by_threads(change: Callable[[], Iterator[None]]) -> Scope:
    """As `contextmanager`, but the first thread to enter makes the change, and the last undoes it.

    If each saved and restored the state itself, one would save another's change and put that back.
    """
    lock, stack, inside = threading.RLock(), contextlib.ExitStack(), 0

    @functools.wraps(change)
    def scope() -> Iterator[None]:
        nonlocal inside
        with lock:
            if not inside:
                stack.enter_context(contextlib.contextmanager(change)())
            inside += 1
        try:
            yield
        finally:
            with lock:
                inside -= 1
                if not inside:
                    stack.close()

    return contextlib.contextmanager(scope)


@shared_by_threads
def filters_restored() -> Iterator[None]:
    """The warning filters are as they were afterwards, whatever libraries do to them meanwhile."""
    with warnings.catch_warnings():
        yield


@contextlib.contextmanager
def own_filters() -> Iterator[None]:
    """`warnings.catch_warnings`, for one thread at a time. Keep the block short."""
    with filters_restored(), _filtering, warnings.catch_warnings():
        yield
