"""The folder in which compiled programs are kept between processes.

To load a program is to run its code. So nothing is read that someone else could have written.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import logging
import os
import stat
import tempfile
import zlib
from pathlib import Path

MOST_BYTES = 2**29
ENTRIES = ("jit_*-cache", "*.program", "*.program-draft")  # JAX's, and ours


@functools.cache
def folder() -> Path | None:
    """The folder, cut back to its size limit. None if it is off, read-only or not private."""
    chosen = os.environ.get("JAXCAUSAL_CACHE")
    if chosen is not None and chosen.lower() in ("", "0", "off"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        found = Path(chosen or base / "jaxcausal").absolute()
        found.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(found.stat()):
            logging.getLogger("jaxcausal").warning(
                "Compiled programs are not kept in %s, since other users can write there. Set "
                "JAXCAUSAL_CACHE to a folder of your own.",
                found,
            )
            return None
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):  # another process may be doing the same
        _cut_back(found)
    return found if os.access(found, os.W_OK) else None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such bits, and keeps a home folder private
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _cut_back(found: Path) -> None:
    """Remove the entries that were used longest ago."""
    entries, total = [(path.stat(), path) for kind in ENTRIES for path in found.glob(kind)], 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _seal(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


def read(found: Path, key: str) -> bytes | None:
    """What was written under this key. An entry that is damaged or not private counts as absent."""
    path = found / f"{key}.program"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, contents = file.read(hashlib.sha256().digest_size), file.read()
        if seal != _seal(key, contents):
            return None
        os.utime(path)
    except OSError:
        return None
    return zlib.decompress(contents)


def write(found: Path, key: str, contents: bytes) -> None:
    """Write an entry whole, or not at all."""
    contents = zlib.compress(contents, 1)
    with contextlib.suppress(OSError):
        handle, draft = tempfile.mkstemp(".program-draft", dir=found)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, contents) + contents)
            os.replace(draft, found / f"{key}.program")
        finally:
            Path(draft).unlink(missing_ok=True)
