"""Writing files whole or not at all: each is drafted beside its place, and then moved there."""

from __future__ import annotations

import contextlib
import secrets
import shutil
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxcausal.errors import DataError

Writer = Callable[[Path], object]


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and requests to terminate until the block ends."""
    pending: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, lambda n, _: pending.append(n)) for n in numbers if main}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
        for received in pending[:1]:
            signal.raise_signal(received)


@contextlib.contextmanager
def changing(path: Path) -> Iterator[None]:
    """Name the file or folder if the system refuses to change it."""
    try:
        yield
    except OSError as error:
        message = f"Writing to {path} failed: {error.strerror or error}."
        if isinstance(error, PermissionError):
            message += " If it is open in another program, close it. Or choose another place."
        raise DataError(message) from error


@contextlib.contextmanager
def drafts_folder(folder: Path) -> Iterator[Path]:
    """A temporary folder inside `folder`, with the same permissions.

    Those of `tempfile` are for their owner alone. On Windows a file that is moved out of one stays
    so, and colleagues on a shared drive could not open it.
    """
    drafts = folder / f".draft-{secrets.token_hex(6)}"
    with _uninterrupted():
        with changing(folder):
            drafts.mkdir(parents=True)
        try:
            yield drafts
        finally:
            shutil.rmtree(drafts, ignore_errors=True)


def replace_file(file: Path, write: Writer) -> None:
    """Have `write` make the file, in place of any of that name."""
    with drafts_folder(file.parent) as drafts, changing(file):
        write(drafts / file.name)
        (drafts / file.name).replace(file)
