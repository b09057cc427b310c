import os
import signal
from pathlib import Path

import pytest

import jaxcausal as jc
from jaxcausal.reports.folder import MANIFEST, replace_files, sha256, slugs

OLD = ("a.csv", "b.csv", "gone.csv", "gone-too.csv")
NEW = ("added.csv", "a.csv", "b.csv")


def write(folder, names, text):
    replace_files(folder, dict.fromkeys(names, lambda path: path.write_text(text)))


def contents(folder):
    return {file.name: file.read_text() for file in folder.iterdir()}


def lock(monkeypatch, refused):
    """Refuse to replace or remove some files, as Windows does with those that are open."""

    def guarded(function):
        def call(*paths, **options):
            if any(refused(Path(path)) for path in paths):
                raise PermissionError(13, "Access is denied")
            return function(*paths, **options)

        return call

    monkeypatch.setattr(os, "replace", guarded(os.replace))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink))


@pytest.mark.parametrize("name", ["a.csv", "b.csv", "gone.csv", MANIFEST])
def test_a_locked_file_is_named_and_the_earlier_report_stays_whole(tmp_path, monkeypatch, name):
    write(tmp_path, OLD, "old")
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        lock(patch, lambda path: path == tmp_path / name)
        with pytest.raises(jc.DataError, match=f"{name} failed.*close it.*Nothing in the folder"):
            write(tmp_path, NEW, "new")
    assert contents(tmp_path) == before
    write(tmp_path, NEW, "new")
    assert contents(tmp_path).keys() == {*NEW, MANIFEST}


def test_a_change_that_cannot_be_undone_is_reported(tmp_path, monkeypatch):
    write(tmp_path, OLD, "old")
    with monkeypatch.context() as patch:
        added = tmp_path / "added.csv"
        lock(patch, lambda path: path == tmp_path / "b.csv" or (path == added and added.exists()))
        with pytest.raises(jc.DataError, match=r"mixes two reports, as added\.csv"):
            write(tmp_path, NEW, "new")
    write(tmp_path, NEW, "new")
    assert {contents(tmp_path)[name] for name in NEW} == {"new"}


def test_an_edited_word_document_is_never_replaced(tmp_path):
    names = ("report.docx", "a.csv")
    write(tmp_path, names, "first")
    write(tmp_path, names, "second")
    (tmp_path / "report.docx").write_text("with a discussion")
    before = contents(tmp_path)
    with pytest.raises(jc.DataError, match=r"report\.docx has been edited.*Rename it"):
        write(tmp_path, names, "third")
    assert contents(tmp_path) == before
    (tmp_path / "report.docx").rename(tmp_path / "final.docx")
    write(tmp_path, names, "third")
    assert contents(tmp_path)["report.docx"] == "third"
    assert contents(tmp_path)["final.docx"] == "with a discussion"


def test_file_names_are_plain_and_distinct():
    names = ["../../etc", "A b", "a-B", "日本", "中文", "Étude", "x" * 300]
    expected = ["etc", "a-b", "a-b-2", "estimator", "estimator-2", "etude", "x" * 60]
    assert list(slugs(names).values()) == expected


def test_a_list_of_files_cannot_point_outside_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine.csv").write_text("mine")
    entry = f"{sha256(tmp_path / 'mine.csv')}  ../mine.csv\n"
    (tmp_path / "out" / MANIFEST).write_text(entry)
    replace_files(tmp_path / "out", {"a.csv": lambda path: path.write_text("a")})
    assert (tmp_path / "mine.csv").exists()


def test_ctrl_c_waits_until_all_files_are_in_place(tmp_path):
    def interrupted(path):
        signal.raise_signal(signal.SIGINT)
        path.write_text("new")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            replace_files(tmp_path, dict.fromkeys(("a.csv", "b.csv"), interrupted))
    finally:
        signal.signal(signal.SIGINT, before)
    assert {path.name for path in tmp_path.iterdir()} == {"a.csv", "b.csv", MANIFEST}
