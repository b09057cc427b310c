"""Replacing the files of a report together, and touching no others.

A hidden list in the folder names the files that were written there, with their checksums.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import signal
import tempfile
import threading
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from jaxcausal.errors import DataError, DataWarning, warn

MANIFEST = ".jaxcausal-files"
_ENTRY = re.compile(r"^([0-9a-f]{64})  ([a-z0-9][a-z0-9_-]*\.(?:html|json|csv|nc))$", re.MULTILINE)
Writer = Callable[[Path], object]


def slugs(names: Iterable[str]) -> dict[str, str]:
    """For each name, a distinct piece of a file name that is valid on every system."""
    found: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
        stem = re.sub(r"[^a-z0-9]+", "-", plain)[:60].strip("-") or "estimator"
        slug, number = stem, 1
        while slug in found.values():
            number += 1
            slug = f"{stem}-{number}"
        found[name] = slug
    return found


def sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _listed(folder: Path) -> set[tuple[str, str]]:
    try:
        return set(_ENTRY.findall((folder / MANIFEST).read_text("utf-8", "replace")))
    except FileNotFoundError:
        return set()


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or in which someone else's file would be replaced."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise DataError(f"{existing} is not a folder that can be written to. Choose another.")
    own = {name for _, name in _listed(folder)}
    for name in names:
        if (folder / name).is_dir() or (os.path.lexists(folder / name) and name not in own):
            raise DataError(
                f"{folder / name} exists, and is not from an earlier report. Move it, or choose "
                "another folder for the output."
            )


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
def _drafts(folder: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _uninterrupted(), tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as drafts:
            yield Path(drafts)
    except OSError as error:
        raise DataError(f"Writing to {folder} failed: {error.strerror or error}.") from error


def replace_file(file: Path, write: Writer) -> None:
    with _drafts(file.parent) as drafts:
        write(drafts / file.name)
        (drafts / file.name).replace(file)


def replace_files(folder: Path, files: Mapping[str, Writer]) -> None:
    """Write every file beside the old ones, swap them in, and remove the rest of the old report."""
    require_free(folder, files)
    kept = []
    with _drafts(folder) as drafts:

        def record(entries: set[tuple[str, str]]) -> None:
            lines = (f"{digest}  {name}\n" for digest, name in sorted(entries, key=lambda x: x[1]))
            (drafts / MANIFEST).write_text("".join(lines), "utf-8")
            (drafts / MANIFEST).replace(folder / MANIFEST)

        for name, write in files.items():
            write(drafts / name)
        old, new = _listed(folder), {(sha256(drafts / name), name) for name in files}
        record(old | new)  # so that the next run can tidy up if this one is killed
        for name in files:
            (drafts / name).replace(folder / name)
        for name in sorted({name for _, name in old} - files.keys()):
            if (folder / name).is_file() and (sha256(folder / name), name) in old:
                (folder / name).unlink()
            elif (folder / name).exists():
                kept.append(name)
        record(new)
    for name in kept:
        warn(DataWarning(f"{folder / name} is from an earlier report. It was edited, so it stays."))
