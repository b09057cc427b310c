"""Replacing the files of a report together, and touching no others.

A hidden list in the folder names the files that were written there, with their checksums.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import shutil
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from jaxcausal.errors import DataError, DataWarning, warn
from jaxcausal.files.writing import Writer, changing, drafts_folder

MANIFEST = ".jaxcausal-files"
_ENTRY = re.compile(r"^([0-9a-f]{64})  ([a-z0-9][a-z0-9_-]*\.(?:html|docx|json|csv|nc))$", re.M)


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
    except OSError as error:
        raise DataError(f"{folder / MANIFEST} cannot be read: {error.strerror}.") from error


def require_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or in which someone's work would be replaced.

    That is any file that is not from an earlier report, and a Word document that has been edited.
    """
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise DataError(f"{existing} is not a folder that can be written to. Choose another.")
    listed = _listed(folder)
    own = {name for _, name in listed}
    for name in names:
        if (folder / name).is_dir() or (os.path.lexists(folder / name) and name not in own):
            raise DataError(
                f"{folder / name} exists, and is not from an earlier report. Move it, or choose "
                "another folder for the output."
            )
        if name.endswith(".docx") and (folder / name).is_file():
            with changing(folder / name):
                is_edited = (sha256(folder / name), name) not in listed
            if is_edited:
                raise DataError(
                    f"{folder / name} has been edited since it was written, and a new report would "
                    "replace it. Rename it to keep the edits, or delete it."
                )


def _manifest(entries: set[tuple[str, str]]) -> str:
    return "".join(f"{digest}  {name}\n" for digest, name in sorted(entries, key=lambda x: x[1]))


class _Swap:
    """Changes to the files of a folder, with copies of the earlier files to undo them."""

    def __init__(self, folder: Path, copies: Path) -> None:
        self.folder = folder
        self.copies = copies
        self.changed: list[str] = []

    def put(self, name: str, draft: Path | None) -> None:
        """Move a draft into the folder under this name. With no draft, remove the file."""
        file, first_change = self.folder / name, name not in self.changed
        with changing(file):
            if first_change and os.path.lexists(file):
                self.copies.mkdir(exist_ok=True)
                shutil.copy2(file, self.copies / name, follow_symlinks=False)
            if draft is None:
                file.unlink()
            else:
                draft.replace(file)
        if first_change:
            self.changed.append(name)

    def undo(self) -> list[str]:
        """Put the earlier files back. Gives the names of any that could not be."""
        stuck: list[str] = []
        for name in reversed(self.changed):
            if name == MANIFEST and stuck:
                continue  # the next run must still know those files for its own
            try:
                if os.path.lexists(self.copies / name):
                    (self.copies / name).replace(self.folder / name)
                else:
                    (self.folder / name).unlink()
            except OSError:
                stuck.append(name)
        return stuck


@contextlib.contextmanager
def _all_or_none(folder: Path, copies: Path) -> Iterator[_Swap]:
    swap = _Swap(folder, copies)
    try:
        yield swap
    except DataError as error:
        if stuck := swap.undo():
            state = f"The folder now mixes two reports, as {', '.join(stuck)} could not be undone."
        else:
            state = "Nothing in the folder was changed."
        raise DataError(f"{error} {state}") from error.__cause__


def replace_files(folder: Path, files: Mapping[str, Writer]) -> None:
    """Write every file beside the old ones, swap them in, and remove the rest of the old report.

    If one file cannot be changed, as when a spreadsheet has it open on Windows, none is.
    """
    require_free(folder, files)
    edited = []
    with drafts_folder(folder) as drafts, _all_or_none(folder, drafts / "earlier") as swap:

        def record(entries: set[tuple[str, str]]) -> None:
            with changing(folder / MANIFEST):
                (drafts / MANIFEST).write_text(_manifest(entries), "utf-8")
            swap.put(MANIFEST, drafts / MANIFEST)

        old, new = _listed(folder), set()
        for name, write in files.items():
            with changing(folder / name):
                write(drafts / name)
                new.add((sha256(drafts / name), name))
        record(old | new)  # so that the next run can tidy up if this one is killed
        for name in files:
            swap.put(name, drafts / name)
        for name in sorted({name for _, name in old} - files.keys()):
            with changing(folder / name):
                as_written = (folder / name).is_file() and (sha256(folder / name), name) in old
            if as_written:
                swap.put(name, None)
            elif (folder / name).exists():
                edited.append(name)
        record(new)
    for name in edited:
        warn(DataWarning(f"{folder / name} is from an earlier report. It was edited, so it stays."))
